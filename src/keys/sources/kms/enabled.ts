import type { Cancel } from "../../../util/clock.js";
import { createNotifier } from "../../../util/notifier.js";
import type { KeySource } from "../../key-source.js";
import { type Attempt, askState, beginAttempt, type KmsSourceOptions } from "./attempt.js";
import { suggestsRemoval } from "./errors.js";
import { type Listing, listVersions } from "./listing.js";
import { kidOf } from "./settings.js";
import { createVersionKeys } from "./version-keys.js";

/** The wait before asking again for keys that did not come. It doubles while none comes, until the poll is sooner. */
export const FIRST_RETRY_MS = 250;

/**
 * Every enabled version. Once the listing is in, the fetch succeeds with the keys that could be had: a failure would
 * keep a disabled version trusted, and let the good ones go stale. So it is the source that asks for the retry.
 */
export function createEnabledSource(options: KmsSourceOptions): KeySource {
  const { settings, client, clock } = options;
  const versionKeys = createVersionKeys(options);
  const retry = createNotifier();
  let cancelRetry: Cancel | undefined;
  let retryMs = FIRST_RETRY_MS;
  let lastCount = 0;

  /** In place of a listing that failed as if the key were gone: the versions that KMS still vouches for. */
  async function confirmHeld(error: unknown, attempt: Attempt): Promise<Listing> {
    if (!suggestsRemoval(error)) throw error;
    const held = versionKeys.held();
    const enabled = new Set<string>();
    await attempt.each(held, async (version) => {
      if ((await askState(options, version)) === "ENABLED") enabled.add(version);
      return true;
    });
    if (held.length > 0 && enabled.size === held.length) throw error;
    return {
      versions: held.filter((version) => enabled.has(version)),
      skipped: [{ kid: kidOf(settings, settings.version), reason: error.message }],
    };
  }

  function planRetry(wanted: boolean, count: number): void {
    if (!wanted || count > lastCount) retryMs = FIRST_RETRY_MS;
    lastCount = count;
    if (!wanted || retryMs >= settings.cacheTtlMs) return;
    cancelRetry = clock.after(retryMs, retry.notify);
    retryMs *= 2;
  }

  return {
    async fetch({ signal, held = [] }) {
      versionKeys.borrow(held);
      cancelRetry?.();
      const attempt = beginAttempt(options);
      const listing = await listVersions(options, signal).catch((error) => confirmHeld(error, attempt));
      // An abandoned fetch must not overwrite what a later one has learnt.
      signal.throwIfAborted();
      const { keys, skipped, worthRetrying } = await versionKeys.load(listing.versions, attempt);
      planRetry(worthRetrying && !signal.aborted, keys.length);
      return { keys, skipped: [...skipped, ...listing.skipped], authoritative: true };
    },
    watch: retry.subscribe,
    close() {
      cancelRetry?.();
      return client.close();
    },
  };
}
