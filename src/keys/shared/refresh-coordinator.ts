// Sharing key fetches among the replicas of a fleet, so that a provider sees one fetch and not one from each. Before it
// fetches, a replica takes a short lease in the shared key store (Redis). Afterwards it publishes a fetch record there,
// and the others merge that into their own snapshots. Fetches are ordered by their ticket, which is the store's time
// when the lease was granted. While the store cannot be reached, each replica fetches for itself.

import { every, within } from "../../util/clock.js";
import { coalesce } from "../../util/coalesce.js";
import { createKeySync, type FetchStart, isLater, type KeySync, type KeySyncOptions } from "./key-sync.js";
import { MAX_LEASE_MS } from "./shared-key-store.js";

/** Polling makes up for lost hints, and finds a store that was emptied. */
const POLL_MS = 1000;
/** A lease that runs out gives no hint. */
const LEASE_POLL_MS = 100;
/** Below this, a busy process would be taken for a dead one. */
const MIN_TIMEOUT_MS = 50;
/**
 * The parts of `unknown_kid_wait` that a silent store, and a dead or stuck lease holder, may cost. The fetch gets the
 * rest.
 */
const WAIT_FRACTIONS = { sharedStore: 1 / 6, deadHolder: 1 / 4, stuckHolder: 1 / 2 };
const RENEWALS_PER_LEASE = 4;

export interface FetchNeed {
  readonly rateLimited: boolean;
  /** Whether the fetch is still needed. Asked again after each read of the store. */
  wanted(): boolean;
  /** Whether requests are waiting. */
  urgent(): boolean;
}

export type LeaseOutcome =
  /** Fetch now. `end` must follow. */
  | { readonly kind: "fetch"; readonly start: FetchStart; end(): void }
  /** `fetchedElsewhere`: a fetch that began after the lease was asked for has succeeded. */
  | { readonly kind: "skipped"; readonly fetchedElsewhere: boolean; readonly rateLimitDelayMs: number };

/** Lets one replica at a time fetch the same keys. While the store is down, this replica may always fetch. */
export interface RefreshCoordinator extends Pick<KeySync, "publishKeys" | "publishFailure"> {
  /** Never rejects. */
  awaitLease(need: FetchNeed): Promise<LeaseOutcome>;
  /** Whether a fetch that began after this reading of `performance.now` has succeeded. */
  succeededSince(at: number): boolean;
  /** Whether we hold keys from a fetch that began later. */
  isSuperseded(start: FetchStart): boolean;
  close(): void;
}

export function createRefreshCoordinator(options: KeySyncOptions): RefreshCoordinator {
  const { sharedStore, settings, clock } = options;
  const sync = createKeySync(options);
  const fractionOfWait = (part: number): number =>
    Math.max(MIN_TIMEOUT_MS, Math.round((settings.unknownKidWaitMs || settings.timeoutMs) * part));
  const leaseMs = Math.min(fractionOfWait(WAIT_FRACTIONS.deadHolder), MAX_LEASE_MS);
  const timeoutMs = fractionOfWait(WAIT_FRACTIONS.sharedStore);
  let wake = (): void => {};
  let closed = false;

  const catchUp = coalesce(async () => {
    if (!closed) await sync.read().then(sync.republish, () => {});
  });
  const stops = [
    every(clock, POLL_MS, catchUp),
    sharedStore.watch(() => {
      wake();
      void catchUp();
    }),
  ];

  function mayFetch(ticket?: number): LeaseOutcome {
    const now = performance.now();
    const renew = (): void => void (ticket && sharedStore.renew(ticket, leaseMs).catch(() => {}));
    const end = every(clock, leaseMs / RENEWALS_PER_LEASE, renew);
    return { kind: "fetch", start: { ticket, earliest: now, latest: now }, end };
  }

  async function awaitLease({ rateLimited, wanted, urgent }: FetchNeed): Promise<LeaseOutcome> {
    // Time for a fetch that is too old to serve us, and for the next. A lease held past that is not an honest one.
    const giveUpAt = performance.now() + 2 * settings.timeoutMs + leaseMs;
    let asked: FetchStart | undefined;
    const since = (start: FetchStart | undefined): boolean => Boolean(start && asked && isLater(start, asked));
    const skipped = (rateLimitDelayMs = 0): LeaseOutcome => ({
      kind: "skipped",
      fetchedElsewhere: since(sync.succeeded()),
      rateLimitDelayMs,
    });
    const settled = (): boolean => closed || since(sync.ended()) || !wanted();
    do {
      if (performance.now() > giveUpAt) return mayFetch();
      const hinted = new Promise<void>((resolve) => {
        wake = resolve;
      });
      // In an outage it is the source that hangs, not the lease holder, so the holder is not overtaken.
      const overtakeAfterMs =
        urgent() && !options.snapshot().failure ? fractionOfWait(WAIT_FRACTIONS.stuckHolder) : undefined;
      const view = await sync.read({ leaseMs, overtakeAfterMs, rateLimited, timeoutMs }).catch(() => undefined);
      if (closed) break;
      if (!view || view.answer === "granted") return mayFetch(view?.now);
      if (view.answer === "rate-limited") return skipped(view.delayMs);
      asked ??= { ticket: view.now, earliest: view.askedAt, latest: performance.now() };
      if (view.answer === "busy") await within(clock, Math.min(LEASE_POLL_MS, leaseMs), hinted);
    } while (!settled());
    return skipped();
  }

  return {
    awaitLease,
    publishKeys: sync.publishKeys,
    publishFailure: sync.publishFailure,
    succeededSince: (at) => at < (sync.succeeded()?.earliest ?? Number.NEGATIVE_INFINITY),
    isSuperseded(start) {
      const newest = sync.succeeded();
      return newest !== undefined && isLater(newest, start);
    },
    close() {
      closed = true;
      for (const stop of stops) stop();
      wake();
    },
  };
}
