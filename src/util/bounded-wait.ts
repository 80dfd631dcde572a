import type { KeyWait } from "../keys/key-provider.js";
import { type Clock, within } from "./clock.js";

/** Requests that may wait for one issuer's keys. A rotation at 50,000 a second fills this only if the fetch takes 200 ms. */
export const MAX_WAITERS = 10_000;

/** Waits for `work`, bounded in time and in number. `work` is not called for a request that may not wait. */
export function createBoundedWait(clock: Clock, waitMs: number): (work: () => Promise<void>) => KeyWait {
  let waiting = 0;
  return (work) => {
    if (waitMs === 0) return undefined;
    if (waiting >= MAX_WAITERS) return "overloaded";
    waiting++;
    return within(clock, waitMs, work()).finally(() => waiting--);
  };
}
