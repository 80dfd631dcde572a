/** Refreshes that unknown kids may cause at once, per issuer. */
export const RATE_LIMIT_BURST = 3;
/** After those, one in this time. */
export const RATE_LIMIT_REFILL_MS = 10_000;

/** A token bucket, kept as the time at which it is full again. */
export interface RateLimiter {
  /** Milliseconds until a refresh may be taken; zero if one may be taken now. */
  delayMs(nowMs: number): number;
  take(nowMs: number): void;
  /** Undoes a `take` that led to no fetch. */
  giveBack(): void;
  /** Empties it, so that the next refresh may be taken at this time. */
  drainUntil(atMs: number): void;
}

export function createRateLimiter(): RateLimiter {
  let fullAtMs = 0;
  return {
    delayMs(nowMs) {
      // The clamp keeps a clock that was set back from emptying the bucket for as long.
      fullAtMs = Math.min(fullAtMs, nowMs + RATE_LIMIT_BURST * RATE_LIMIT_REFILL_MS);
      return Math.max(0, fullAtMs - (RATE_LIMIT_BURST - 1) * RATE_LIMIT_REFILL_MS - nowMs);
    },
    take(nowMs) {
      fullAtMs = Math.max(fullAtMs, nowMs) + RATE_LIMIT_REFILL_MS;
    },
    giveBack() {
      fullAtMs -= RATE_LIMIT_REFILL_MS;
    },
    drainUntil(atMs) {
      fullAtMs = Math.max(fullAtMs, atMs + (RATE_LIMIT_BURST - 1) * RATE_LIMIT_REFILL_MS);
    },
  };
}
