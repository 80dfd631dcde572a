import { type Clock, within } from "../../../util/clock.js";
import type { KmsClient } from "./client.js";
import { type KmsSettings, versionName } from "./settings.js";

export interface KmsSourceOptions {
  readonly settings: KmsSettings;
  readonly client: KmsClient;
  /** The refresher's, after which it throws a fetch's result away. */
  readonly timeoutMs: number;
  readonly clock: Clock;
}

/**
 * One fetch's time. Once KMS has said that a key is gone, that must reach the refresher before its timeout,
 * whatever else hangs.
 */
export interface Attempt {
  /** Settles as `work` does, or resolves to undefined when it is time to answer. */
  inTime<T>(work: Promise<T>): Promise<T | undefined>;
  /** Does `work` on each item, a few at once, until it is time to answer. Each false from `work` makes that one fewer. */
  each<T>(items: readonly T[], work: (item: T) => Promise<boolean>): Promise<void>;
}

/** Kept back from the timeout, for handing the result over; at most a fifth of it. */
const RESERVE_MS = 250;
/** Enough to hide the round trips of a first load, and few enough not to be a spike on the quota. */
export const MAX_PARALLEL_CALLS = 8;

export function beginAttempt({ clock, timeoutMs }: KmsSourceOptions): Attempt {
  const answerAtMs = clock.now() + timeoutMs - Math.min(RESERVE_MS, timeoutMs / 5);
  const inTime: Attempt["inTime"] = (work) => within(clock, answerAtMs - clock.now(), work);
  return {
    inTime,
    async each(items, work) {
      const queue = [...items];
      async function loop(): Promise<void> {
        for (let item = queue.shift(); item !== undefined && (await work(item)); ) item = queue.shift();
      }
      await inTime(Promise.all(Array.from({ length: MAX_PARALLEL_CALLS }, loop)));
      queue.length = 0;
    },
  };
}

/** The version's state, such as `ENABLED`; undefined if KMS will not say. */
export async function askState({ client, settings }: KmsSourceOptions, version: string): Promise<string | undefined> {
  const answer = await client.getVersion(version).catch(() => undefined);
  return answer?.name === versionName(settings, version) ? String(answer.state) : undefined;
}
