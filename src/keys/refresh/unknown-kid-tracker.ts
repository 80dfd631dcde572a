import { hash } from "node:crypto";
import { LRUCache } from "lru-cache";
import type { Clock } from "../../util/clock.js";

/** Kids remembered per issuer. Forgetting one costs at most a refresh, which the rate limit bounds. */
export const MAX_REMEMBERED_KIDS = 4096;
/** Told to other replicas, those seen last first. More than a few cool down only in a flood of ever new kids. */
export const MAX_SHARED_COOLDOWNS = 64;

export interface UnknownKid {
  /** Fetches up to this number began before the kid was seen, so their silence proves nothing. */
  readonly afterFetch: number;
  /** By `performance.now`, to place it among the fetches of other replicas. */
  readonly at: number;
  /** Set once a later fetch has not brought it. */
  cooldownUntilMs?: number;
}

export interface Cooldown {
  /** The kid's hash. */
  readonly id: string;
  readonly untilMs: number;
}

/**
 * Cooldowns are shared. Otherwise one stale token would cost a fetch on each replica, and use up the fleet's rate
 * limit.
 */
export interface Cooldowns {
  list(): Cooldown[];
  learn(cooldowns: readonly Cooldown[]): void;
}

/**
 * The unknown kids that have asked for a refresh. One that a refresh did not bring may not ask again during its
 * cooldown.
 */
export interface UnknownKidTracker extends Cooldowns {
  /** Undefined while the kid cools down. `started`: how many fetches have begun. */
  track(kid: string, started: number): UnknownKid | undefined;
  /** Starts the cooldown of those that a fetch has answered. */
  startCooldowns(answered: (unknownKid: UnknownKid) => boolean, fetchedAtMs: number): void;
}

export function createUnknownKidTracker(clock: Clock, cooldownMs: number): UnknownKidTracker {
  const unknownKids = new LRUCache<string, UnknownKid>({ max: MAX_REMEMBERED_KIDS });
  return {
    track(kid, started) {
      // Hashed, so that an entry is small however long the kid.
      const id = hash("sha256", kid, "base64");
      const known = unknownKids.get(id);
      if (known) {
        if (known.cooldownUntilMs === undefined) return known;
        // The clamp keeps a clock that was set back from lengthening the cooldown.
        known.cooldownUntilMs = Math.min(known.cooldownUntilMs, clock.now() + cooldownMs);
        if (clock.now() < known.cooldownUntilMs) return undefined;
      }
      const unknownKid = { afterFetch: started, at: performance.now() };
      unknownKids.set(id, unknownKid);
      return unknownKid;
    },
    startCooldowns(answered, fetchedAtMs) {
      for (const unknownKid of unknownKids.values()) {
        if (answered(unknownKid)) unknownKid.cooldownUntilMs ??= fetchedAtMs + cooldownMs;
      }
    },
    list: () =>
      [...unknownKids.entries()]
        .map(([id, { cooldownUntilMs = 0 }]) => ({ id, untilMs: cooldownUntilMs }))
        .filter(({ untilMs }) => untilMs > clock.now())
        .slice(0, MAX_SHARED_COOLDOWNS),
    learn(cooldowns) {
      for (const { id, untilMs } of cooldowns) {
        if (untilMs <= clock.now()) continue;
        const unknownKid = unknownKids.get(id) ?? { afterFetch: 0, at: 0 };
        unknownKid.cooldownUntilMs = Math.min(untilMs, clock.now() + cooldownMs);
        unknownKids.set(id, unknownKid);
      }
    },
  };
}
