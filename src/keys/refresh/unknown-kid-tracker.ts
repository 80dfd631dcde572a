import { hash } from "node:crypto";
import { LRUCache } from "lru-cache";
import type { Clock } from "../../util/clock.js";

/** Kids remembered per issuer. Forgetting one costs at most a refresh, which the budget bounds. */
export const MAX_REMEMBERED_KIDS = 4096;
/** Told to other replicas, those seen last first. More than a few cool down only in a flood of ever new kids. */
export const MAX_SHARED_COOLDOWNS = 64;

export interface Sighting {
  /** Fetches up to this number began before the kid was seen, so their silence proves nothing. */
  readonly afterFetch: number;
  /** By `performance.now`, to place it among the fetches of other replicas. */
  readonly at: number;
  /** Set once a later fetch has not brought it. */
  coolUntilMs?: number;
}

export interface Cooldown {
  /** The kid's hash. */
  readonly id: string;
  readonly untilMs: number;
}

/** If each replica cooled a kid down for itself, one stale token would cost a fetch on each, and empty the fleet's budget. */
export interface Cooldowns {
  list(): Cooldown[];
  learn(cooldowns: readonly Cooldown[]): void;
}

/** The kids that have asked for a refresh. */
export interface Sightings extends Cooldowns {
  /** Undefined while the kid cools down. `started`: how many fetches have begun. */
  sight(kid: string, started: number): Sighting | undefined;
  /** Starts the cooldown of those that a fetch has answered. */
  cool(answered: (sighting: Sighting) => boolean, fetchedAtMs: number): void;
}

export function createSightings(clock: Clock, cooldownMs: number): Sightings {
  const sightings = new LRUCache<string, Sighting>({ max: MAX_REMEMBERED_KIDS });
  return {
    sight(kid, started) {
      // Hashed, so that an entry is small however long the kid.
      const id = hash("sha256", kid, "base64");
      const known = sightings.get(id);
      if (known) {
        if (known.coolUntilMs === undefined) return known;
        // The clamp keeps a clock that was set back from lengthening the cooldown.
        known.coolUntilMs = Math.min(known.coolUntilMs, clock.now() + cooldownMs);
        if (clock.now() < known.coolUntilMs) return undefined;
      }
      const sighting = { afterFetch: started, at: performance.now() };
      sightings.set(id, sighting);
      return sighting;
    },
    cool(answered, fetchedAtMs) {
      for (const sighting of sightings.values()) {
        if (answered(sighting)) sighting.coolUntilMs ??= fetchedAtMs + cooldownMs;
      }
    },
    list: () =>
      [...sightings.entries()]
        .map(([id, { coolUntilMs = 0 }]) => ({ id, untilMs: coolUntilMs }))
        .filter(({ untilMs }) => untilMs > clock.now())
        .slice(0, MAX_SHARED_COOLDOWNS),
    learn(cooldowns) {
      for (const { id, untilMs } of cooldowns) {
        if (untilMs <= clock.now()) continue;
        const sighting = sightings.get(id) ?? { afterFetch: 0, at: 0 };
        sighting.coolUntilMs = Math.min(untilMs, clock.now() + cooldownMs);
        sightings.set(id, sighting);
      }
    },
  };
}
