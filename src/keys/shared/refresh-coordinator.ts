import { every, within } from "../../util/clock.js";
import { coalesce } from "../../util/coalesce.js";
import { type Beginning, type BoardReader, type BoardReaderOptions, createBoardReader, isLater } from "./key-sync.js";
import { MAX_LEASE_MS } from "./shared-key-store.js";

/** Makes up for lost hints, and notices a board that was emptied. */
const POLL_MS = 1000;
/** A lease that runs out gives no hint. */
const LEASE_POLL_MS = 100;
/** Below this, a busy process would be taken for a dead one. */
const MIN_PATIENCE_MS = 50;
/** Of `unknown_kid_wait`: what a silent board, a dead holder and a stuck holder may cost. The rest is for the fetch. */
const SHARES = { board: 1 / 6, deadHolder: 1 / 4, stuckHolder: 1 / 2 };
const RENEWALS_PER_LEASE = 4;

export interface Need {
  readonly onBudget: boolean;
  /** Asked again after each piece of news. */
  wanted(): boolean;
  /** Whether requests are waiting. */
  urgent(): boolean;
}

export type Turn =
  /** Fetch now. `end` must follow. */
  | { readonly kind: "ours"; readonly began: Beginning; end(): void }
  /** `covered`: by a fetch that began after the turn was asked for, and succeeded. */
  | { readonly kind: "spared"; readonly covered: boolean; readonly budgetDelayMs: number };

/** The other replicas that fetch the same keys. Without the board, every turn is ours. */
export interface Peers extends Pick<BoardReader, "postKeys" | "postFailure"> {
  /** Never rejects. */
  awaitTurn(need: Need): Promise<Turn>;
  /** Whether a fetch that began after this reading of `performance.now` has succeeded. */
  succeededSince(at: number): boolean;
  /** Whether we hold keys from a fetch that began later. */
  overtook(began: Beginning): boolean;
  close(): void;
}

export function createPeers(options: BoardReaderOptions): Peers {
  const { board, settings, clock } = options;
  const reader = createBoardReader(options);
  const share = (part: number): number =>
    Math.max(MIN_PATIENCE_MS, Math.round((settings.unknownKidWaitMs || settings.timeoutMs) * part));
  const leaseMs = Math.min(share(SHARES.deadHolder), MAX_LEASE_MS);
  const patienceMs = share(SHARES.board);
  let wake = (): void => {};
  let closed = false;

  const catchUp = coalesce(async () => {
    if (!closed) await reader.look().then(reader.mend, () => {});
  });
  const stops = [
    every(clock, POLL_MS, catchUp),
    board.watch(() => {
      wake();
      void catchUp();
    }),
  ];

  function ours(ticket?: number): Turn {
    const now = performance.now();
    const renew = (): void => void (ticket && board.renew(ticket, leaseMs).catch(() => {}));
    const end = every(clock, leaseMs / RENEWALS_PER_LEASE, renew);
    return { kind: "ours", began: { ticket, earliest: now, latest: now }, end };
  }

  async function awaitTurn({ onBudget, wanted, urgent }: Need): Promise<Turn> {
    // Time for a fetch that is too old to serve us, and for the next. A lease held past that is not an honest one.
    const giveUpAt = performance.now() + 2 * settings.timeoutMs + leaseMs;
    let asked: Beginning | undefined;
    const since = (began: Beginning | undefined): boolean => Boolean(began && asked && isLater(began, asked));
    const spared = (budgetDelayMs = 0): Turn => ({ kind: "spared", covered: since(reader.succeeded()), budgetDelayMs });
    const settled = (): boolean => closed || since(reader.ended()) || !wanted();
    do {
      if (performance.now() > giveUpAt) return ours();
      const hinted = new Promise<void>((resolve) => {
        wake = resolve;
      });
      // In an outage, a fetch that hangs is the source's fault and not the holder's.
      const overtakeAfterMs = urgent() && !options.snapshot().failure ? share(SHARES.stuckHolder) : undefined;
      const view = await reader.look({ leaseMs, overtakeAfterMs, onBudget, patienceMs }).catch(() => undefined);
      if (closed) break;
      if (!view || view.answer === "granted") return ours(view?.now);
      if (view.answer === "over-budget") return spared(view.delayMs);
      asked ??= { ticket: view.now, earliest: view.askedAt, latest: performance.now() };
      if (view.answer === "busy") await within(clock, Math.min(LEASE_POLL_MS, leaseMs), hinted);
    } while (!settled());
    return spared();
  }

  return {
    awaitTurn,
    postKeys: reader.postKeys,
    postFailure: reader.postFailure,
    succeededSince: (at) => at < (reader.succeeded()?.earliest ?? Number.NEGATIVE_INFINITY),
    overtook(began) {
      const newest = reader.succeeded();
      return newest !== undefined && isLater(newest, began);
    },
    close() {
      closed = true;
      for (const stop of stops) stop();
      wake();
    },
  };
}
