import type { FetchError } from "../key-source.js";

export type BreakerState = "closed" | "open" | "half-open";

export interface BreakerSettings {
  readonly breakerFailures: number;
  readonly breakerOpenMs: number;
}

/** The run of failures since the last success. */
export interface Breaker {
  readonly failures: number;
  /** The earliest time for a retry. */
  readonly retryAtMs: number;
  /** Set from when it opened until a trial succeeds. */
  readonly openedAtMs: number | undefined;
}

export const CLOSED_BREAKER: Breaker = { failures: 0, retryAtMs: 0, openedAtMs: undefined };

const FIRST_BACKOFF_MS = 50;
const MAX_BACKOFF_MS = 5000;
const JITTER = 0.25;
/** A mistaken `Retry-After` must not keep us away until the keys are stale. */
const MAX_RETRY_AFTER_MS = 15 * 60_000;
/** Nor may a tiny one turn the breaker into a fetch loop. */
const MIN_RETRY_AFTER_MS = 1000;

/** `random` is in [0, 1). */
export function afterFailure(
  breaker: Breaker,
  error: FetchError,
  { nowMs, random, settings }: { nowMs: number; random: number; settings: BreakerSettings },
): Breaker {
  const failures = breaker.failures + 1;
  const { refused, retryAfterMs } = error.details;
  if (refused || breaker.openedAtMs !== undefined || failures >= settings.breakerFailures) {
    const openMs =
      retryAfterMs === undefined
        ? settings.breakerOpenMs
        : Math.min(Math.max(retryAfterMs, MIN_RETRY_AFTER_MS), MAX_RETRY_AFTER_MS);
    return { failures, retryAtMs: nowMs + openMs, openedAtMs: breaker.openedAtMs ?? nowMs };
  }
  const backoffMs = Math.min(FIRST_BACKOFF_MS * 2 ** (failures - 1), MAX_BACKOFF_MS);
  return { failures, retryAtMs: nowMs + backoffMs * (1 + JITTER * (2 * random - 1)), openedAtMs: undefined };
}

export function breakerState(breaker: Breaker, nowMs: number): BreakerState {
  if (breaker.openedAtMs === undefined) return "closed";
  return nowMs < breaker.retryAtMs ? "open" : "half-open";
}
