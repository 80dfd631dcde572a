import { every, within } from "../../util/clock.js";
import { coalesce } from "../../util/coalesce.js";
import { createKeySync, type FetchStart, isLater, type KeySync, type KeySyncOptions } from "./key-sync.js";
import { MAX_LEASE_MS } from "./shared-key-store.js";

/** Makes up for lost hints, and notices a board that was emptied. */
const POLL_MS = 1000;
/** A lease that runs out gives no hint. */
const LEASE_POLL_MS = 100;
/** Below this, a busy process would be taken for a dead one. */
const MIN_TIMEOUT_MS = 50;
/** Of `unknown_kid_wait`: what a silent board, a dead holder and a stuck holder may cost. The rest is for the fetch. */
const SHARES = { sharedStore: 1 / 6, deadHolder: 1 / 4, stuckHolder: 1 / 2 };
const RENEWALS_PER_LEASE = 4;

export interface TurnRequest {
  readonly rateLimited: boolean;
  /** Asked again after each piece of news. */
  wanted(): boolean;
  /** Whether requests are waiting. */
  urgent(): boolean;
}

export type Turn =
  /** Fetch now. `end` must follow. */
  | { readonly kind: "ours"; readonly start: FetchStart; end(): void }
  /** `covered`: by a fetch that began after the turn was asked for, and succeeded. */
  | { readonly kind: "skipped"; readonly covered: boolean; readonly rateLimitDelayMs: number };

/** The other replicas that fetch the same keys. Without the board, every turn is ours. */
export interface RefreshCoordinator extends Pick<KeySync, "publishKeys" | "publishFailure"> {
  /** Never rejects. */
  awaitTurn(need: TurnRequest): Promise<Turn>;
  /** Whether a fetch that began after this reading of `performance.now` has succeeded. */
  succeededSince(at: number): boolean;
  /** Whether we hold keys from a fetch that began later. */
  isSuperseded(start: FetchStart): boolean;
  close(): void;
}

export function createRefreshCoordinator(options: KeySyncOptions): RefreshCoordinator {
  const { sharedStore, settings, clock } = options;
  const sync = createKeySync(options);
  const share = (part: number): number =>
    Math.max(MIN_TIMEOUT_MS, Math.round((settings.unknownKidWaitMs || settings.timeoutMs) * part));
  const leaseMs = Math.min(share(SHARES.deadHolder), MAX_LEASE_MS);
  const timeoutMs = share(SHARES.sharedStore);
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

  function ours(ticket?: number): Turn {
    const now = performance.now();
    const renew = (): void => void (ticket && sharedStore.renew(ticket, leaseMs).catch(() => {}));
    const end = every(clock, leaseMs / RENEWALS_PER_LEASE, renew);
    return { kind: "ours", start: { ticket, earliest: now, latest: now }, end };
  }

  async function awaitTurn({ rateLimited, wanted, urgent }: TurnRequest): Promise<Turn> {
    // Time for a fetch that is too old to serve us, and for the next. A lease held past that is not an honest one.
    const giveUpAt = performance.now() + 2 * settings.timeoutMs + leaseMs;
    let asked: FetchStart | undefined;
    const since = (start: FetchStart | undefined): boolean => Boolean(start && asked && isLater(start, asked));
    const skipped = (rateLimitDelayMs = 0): Turn => ({
      kind: "skipped",
      covered: since(sync.succeeded()),
      rateLimitDelayMs,
    });
    const settled = (): boolean => closed || since(sync.ended()) || !wanted();
    do {
      if (performance.now() > giveUpAt) return ours();
      const hinted = new Promise<void>((resolve) => {
        wake = resolve;
      });
      // In an outage, a fetch that hangs is the source's fault and not the holder's.
      const overtakeAfterMs = urgent() && !options.snapshot().failure ? share(SHARES.stuckHolder) : undefined;
      const view = await sync.read({ leaseMs, overtakeAfterMs, rateLimited, timeoutMs }).catch(() => undefined);
      if (closed) break;
      if (!view || view.answer === "granted") return ours(view?.now);
      if (view.answer === "over-budget") return skipped(view.delayMs);
      asked ??= { ticket: view.now, earliest: view.askedAt, latest: performance.now() };
      if (view.answer === "busy") await within(clock, Math.min(LEASE_POLL_MS, leaseMs), hinted);
    } while (!settled());
    return skipped();
  }

  return {
    awaitTurn,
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
