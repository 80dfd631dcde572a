import type { Clock } from "../../util/clock.js";
import { errorCode } from "../../util/errors.js";
import { type FetchContext, FetchError, type FetchedKeys, type KeySource } from "../key-source.js";

export type FetchOutcome = FetchedKeys | FetchError;

export interface FetchOptions extends Omit<FetchContext, "signal"> {
  readonly abort: AbortController;
  readonly timeoutMs: number;
  readonly clock: Clock;
}

/** Fetches once. It never rejects, and ends at the timeout even if the source ignores its signal. */
export function fetchWithTimeout(source: KeySource, options: FetchOptions): Promise<FetchOutcome> {
  const { abort, timeoutMs, clock, ...context } = options;
  return new Promise((resolve) => {
    const cancel = clock.after(timeoutMs, () => {
      resolve(new FetchError("unreachable", `no answer within ${timeoutMs} ms`));
      abort.abort();
    });
    source
      .fetch({ ...context, signal: abort.signal })
      .catch((error) => (error instanceof FetchError ? error : new FetchError("unreachable", errorCode(error))))
      .then(resolve)
      .finally(cancel);
  });
}
