import { createWaiters } from "../../util/bounded-wait.js";
import type { Cancel } from "../../util/clock.js";
import type { KeyFeed, KeyWait } from "../key-provider.js";
import { hasUsableKeys } from "../snapshot.js";
import { breakerState } from "./circuit-breaker.js";
import { createBudget } from "./rate-limiter.js";
import { createRefresher, type RefresherOptions } from "./refresher.js";
import { createSightings, type Sighting } from "./unknown-kid-tracker.js";

/** Flights that one request waits for: one that began too early, and the next. In a fleet, the first load comes before. */
const MAX_FLIGHTS = 3;

/** A feed that fetches for itself. Decides which requests may cause a refresh, and which wait for one. */
export function createLocalFeed(options: RefresherOptions): KeyFeed {
  const { clock, settings } = options;
  const sightings = createSightings(clock, settings.unknownKidCooldownMs);
  const refresher = createRefresher({ ...options, cooldowns: sightings });
  const budget = createBudget();
  const wait = createWaiters(clock, settings.unknownKidWaitMs);
  /** A refresh owed to kids that met an empty budget. */
  let cancelOwed: Cancel | undefined;
  /** The latest of those kids. */
  let owed: Sighting = { afterFetch: 0, at: 0 };

  const sight = (kid: string): Sighting | undefined => sightings.sight(kid, refresher.started());
  /** Whether a fetch that began after the kid was first seen, here or on another replica, has succeeded. */
  const covered = ({ afterFetch, at, coolUntilMs }: Sighting): boolean =>
    coolUntilMs !== undefined || afterFetch < refresher.lastSucceeded() || refresher.fleetSucceededSince(at);

  refresher.subscribe(() => {
    const { failure, fetchedAtMs = 0 } = refresher.snapshot();
    if (!failure) sightings.cool(covered, fetchedAtMs);
  });

  const breakerOpen = (): boolean => breakerState(refresher.breaker(), clock.now()) === "open";

  function fetchOnBudget(
    requestId: string | undefined,
    seenAt: number,
    wanted: () => boolean,
  ): Promise<void> | undefined {
    const nowMs = clock.now();
    if (!refresher.inFlight() && !breakerOpen()) {
      if (budget.delayMs(nowMs) > 0) return void owe(requestId, seenAt);
      budget.take(nowMs);
      void refresher.fetch("unknown_kid", requestId, {
        wanted: () => wanted() && !breakerOpen(),
        spared(budgetDelayMs) {
          budget.giveBack();
          if (budgetDelayMs === 0) return;
          budget.drainUntil(clock.now() + budgetDelayMs);
          owe(requestId, seenAt);
        },
      });
    }
    refresher.hurry();
    return refresher.inFlight();
  }

  /** `seenAt`: when the kid that has to wait was first seen. */
  function owe(requestId: string | undefined, seenAt: number): void {
    owed = { afterFetch: refresher.started(), at: Math.max(owed.at, seenAt) };
    cancelOwed ??= clock.after(budget.delayMs(clock.now()), () => {
      cancelOwed = undefined;
      const { afterFetch, at } = owed;
      const wanted = (): boolean => !refresher.fleetSucceededSince(at);
      if (refresher.started() === afterFetch && wanted()) void fetchOnBudget(requestId, at, wanted);
    });
  }

  /** Waits until the kid has come, or a fetch that began after it was first seen has ended. */
  function awaitKid(kid: string, requestId?: string): KeyWait {
    const stale = clock.now() >= refresher.snapshot().staleAtMs;
    // The first load may be older than the kid too, so it does not settle the matter either.
    const sighting = sight(kid);
    if (!sighting) return stale ? awaitKeys(requestId) : undefined;
    const wanted = (): boolean => !refresher.snapshot().byKid.has(kid) && !covered(sighting);
    let flight = stale ? loading(requestId) : fetchOnBudget(requestId, sighting.at, wanted);
    if (!flight) return undefined;
    return wait(async () => {
      for (let flights = 1; flight; flights++) {
        await flight;
        if (flights === MAX_FLIGHTS || !wanted() || refresher.snapshot().failure) return;
        flight = fetchOnBudget(requestId, sighting.at, wanted);
      }
    });
  }

  function use(nowMs: number, requestId?: string): void {
    if (!refresher.isDue(nowMs)) return;
    if (settings.onDemand) void refresher.fetch("demand", requestId);
    // Timers miss a clock step and the time that a machine sleeps, so keys can go stale long before theirs fires.
    else if (nowMs >= refresher.snapshot().staleAtMs) void refresher.fetch("schedule", requestId);
  }

  /** The fetch that is worth waiting for, when any keys will do. */
  function loading(requestId: string | undefined): Promise<void> | undefined {
    use(clock.now(), requestId);
    const snapshot = refresher.snapshot();
    // In an outage nobody waits for a retry, unless an on-demand source has nothing else to give.
    const worthIt = settings.onDemand
      ? !snapshot.failure || !hasUsableKeys(snapshot, clock.now())
      : !snapshot.failure && clock.now() >= snapshot.staleAtMs;
    if (!worthIt) return undefined;
    refresher.hurry();
    return refresher.inFlight();
  }

  function awaitKeys(requestId?: string): KeyWait {
    const flight = loading(requestId);
    return flight && wait(() => flight);
  }

  void refresher.fetch("start");

  return {
    snapshot: refresher.snapshot,
    breaker: refresher.breaker,
    subscribe: refresher.subscribe,
    use,
    awaitKeys,
    awaitKid,
    doubtKid(kid, requestId) {
      const sighting = sight(`doubt ${kid}`);
      if (sighting) void fetchOnBudget(requestId, sighting.at, () => !covered(sighting));
    },
    refresh: (requestId) => refresher.fetchAnew("admin", requestId),
    close() {
      cancelOwed?.();
      return refresher.close();
    },
  };
}
