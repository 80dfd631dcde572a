import { type Clock, within } from "./clock.js";

/** Resolves when it is worth looking again. Undefined: there is nothing to wait for. */
export type Wait = Promise<void> | "overloaded" | undefined;

/** Requests that may wait for one thing. A rotation at 50,000 a second fills this only if the fetch takes 200 ms. */
export const MAX_WAITERS = 10_000;

/** Makes a wait that is bounded in time and in number of waiters. `work` is not called for a request that may not wait. */
export function createBoundedWait(clock: Clock, waitMs: number): (work: () => Promise<void>) => Wait {
  let waiting = 0;
  return (work) => {
    if (waitMs === 0) return undefined;
    if (waiting >= MAX_WAITERS) return "overloaded";
    waiting++;
    return within(clock, waitMs, work()).finally(() => waiting--);
  };
}
