import { setFlagsFromString } from "node:v8";
import { type Cancel, type Clock, every } from "../util/clock.js";

/** The size of heap at which a full collection should come, to keep a worker under 200 MB in all. */
const TARGET_BYTES = 90e6;
/** What is live besides the token cache: code, mostly. */
const BASE_BYTES = 25e6;
/** Shorter than the second or so that new tokens need to fill the cache. */
const PERIOD_MS = 250;

/**
 * V8 lets the heap grow to four times what is live, so evicted cache entries would pile up to 300 MB. A small fixed
 * factor would instead bring a full collection, and its pause, every few seconds. So the factor follows the cache.
 */
export function tuneHeapGrowth(clock: Clock, cacheBytes: () => number): Cancel {
  let current = 0;
  return every(clock, PERIOD_MS, () => {
    const percent = 10 * Math.round(10 * (TARGET_BYTES / (BASE_BYTES + cacheBytes()) - 1));
    if (percent !== current) setFlagsFromString(`--heap-growing-percent=${percent}`);
    current = percent;
  });
}
