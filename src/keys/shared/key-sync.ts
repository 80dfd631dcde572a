import { randomUUID } from "node:crypto";
import type { Clock } from "../../util/clock.js";
import type { RefreshSettings } from "../key-provider.js";
import type { FetchedKeys } from "../key-source.js";
import type { Cooldowns } from "../refresh/unknown-kid-tracker.js";
import { isCurrent, type KeySnapshot } from "../snapshot.js";
import {
  type BoardTime,
  type FailureNotice,
  type FetchFacts,
  type KeysNotice,
  readFailureNotice,
  readKeysNotice,
  writeFailureNotice,
  writeKeysNotice,
} from "./fetch-records.js";
import type { Board, BoardView, Claim, NoticeKind } from "./shared-key-store.js";

/** A failure stays posted this long past its retry, so that the next one to fail knows that it is not the first. */
const FAILURE_LINGER_MS = 60_000;
/** The most that a breaker makes of a `Retry-After`. A posted pause beyond this and `breaker_open` is junk. */
const MAX_PAUSE_MS = 15 * 60_000;

/** When a fetch began: by the board's clock if that is known, and between two readings of `performance.now`. */
export interface Beginning {
  ticket: number | undefined;
  readonly earliest: number;
  readonly latest: number;
}

/** Tickets are exact, but only while the board's clock runs on; ours is always there, but blurred by a round trip. */
export function isLater(a: Beginning, b: Beginning | undefined): boolean {
  if (!b) return true;
  if (a.ticket === undefined || b.ticket === undefined) return a.earliest > b.latest;
  return a.ticket > b.ticket || (a.ticket < b.ticket && a.earliest > b.latest);
}

export interface BoardReaderOptions {
  readonly board: Board;
  readonly cooldowns: Cooldowns | undefined;
  readonly settings: RefreshSettings;
  readonly clock: Clock;
  readonly snapshot: () => KeySnapshot;
  /** Of a fetch that began after the one that our keys are from. */
  readonly onKeys: (notice: KeysNotice) => void;
  /** Of a confirmed failure that is newer than all that we know. */
  readonly onFailure: (notice: FailureNotice) => void;
}

/** Keeps this replica and the board in step, such that on neither side does an older fetch replace a newer one. */
export interface BoardReader {
  look(claim?: Claim): Promise<BoardView>;
  /** Posts our keys if the board has lost them, or has junk or older ones. */
  mend(): Promise<void>;
  /** Of the last fetch, by any replica, that succeeded. */
  succeeded(): Beginning | undefined;
  /** Of the last fetch whose outcome we hold. */
  ended(): Beginning | undefined;
  /** Our own fetch has ended, and the snapshot shows it. One without a ticket is posted by a later `mend`. */
  postKeys(began: Beginning, fetched: FetchedKeys, facts: FetchFacts, onBudget: boolean): void;
  /** Returns whether the failure is confirmed. */
  postFailure(began: Beginning, notice: Omit<FailureNotice, "replica" | "confirmed">, onBudget: boolean): boolean;
}

export function createBoardReader({
  board,
  cooldowns,
  settings,
  clock,
  snapshot,
  ...on
}: BoardReaderOptions): BoardReader {
  const replica = randomUUID();
  const stamps = { keys: "", failure: "" };
  /** Of the notices on the board; zero for none, and for junk. */
  const tickets = { keys: 0, failure: 0 };
  let time: BoardTime = { now: 0, offsetMs: 0 };
  let held: { fetched: FetchedKeys; facts: FetchFacts } | undefined;
  let succeeded = inherited(snapshot(), clock);
  let ended = succeeded;
  let othersFailed = false;

  function read(view: BoardView): void {
    const answeredAt = performance.now();
    const roundTripMs = Math.ceil(answeredAt - view.askedAt);
    // Of the offsets that fit the reading, the one nearest zero: clocks that agree shift no deadline.
    const leastMs = Math.floor(view.now / 1000) - clock.now();
    time = { now: view.now, offsetMs: Math.min(Math.max(0, leastMs), leastMs + roundTripMs + 1) };
    if (tickets.keys > view.now) tickets.keys = 0;
    // A fetch made without the board has no ticket yet; and if the board's clock went back, the old one is void.
    for (const own of [succeeded, ended]) {
      if (own && (own.ticket ?? Number.POSITIVE_INFINITY) > view.now) {
        own.ticket = Math.floor(view.now - (answeredAt - own.earliest) * 1000);
      }
    }
    const beginning = (ticket: number): Beginning => {
      const agoMs = (view.now - ticket) / 1000;
      return { ticket, earliest: view.askedAt - agoMs, latest: answeredAt - agoMs };
    };
    function news<Notice extends { ticket: number }>(kind: NoticeKind, parse: (text: string) => Notice | undefined) {
      const { stamp, text } = view[kind];
      if (text === undefined || stamp === stamps[kind]) return undefined;
      const notice = parse(text);
      stamps[kind] = stamp;
      tickets[kind] = notice?.ticket ?? 0;
      return notice && { notice, began: beginning(notice.ticket) };
    }

    const keys = news("keys", (text) => readKeysNotice(text, time));
    if (keys && isLater(keys.began, succeeded)) {
      succeed(keys.began, keys.notice.fetched, keys.notice);
      cooldowns?.learn(keys.notice.cooldowns);
      on.onKeys(keys.notice);
    }
    const maxPauseMs = Math.max(MAX_PAUSE_MS, settings.breakerOpenMs);
    const failed = news("failure", (text) => readFailureNotice(text, time, maxPauseMs));
    if (!failed || failed.notice.replica === replica || !isLater(failed.began, succeeded)) return;
    othersFailed = true;
    if (!failed.notice.confirmed || !isLater(failed.began, ended)) return;
    ended = failed.began;
    on.onFailure(failed.notice);
  }

  function succeed(began: Beginning, fetched: FetchedKeys, { requestId, durationMs }: FetchFacts): void {
    succeeded = began;
    ended = began;
    othersFailed = false;
    held = { fetched, facts: { requestId, durationMs } };
  }

  /** A post that fails needs no report: the lease runs out, and `mend` makes up for the rest. */
  async function post(kind: NoticeKind, ticket: number, text: string, ttlMs: number, onBudget: boolean): Promise<void> {
    const junkStamp = tickets[kind] === 0 ? stamps[kind] : undefined;
    await board.post({ kind, ticket, text, ttlMs, junkStamp, onBudget }).catch(() => {});
  }

  const ttlLeftMs = (): number => (snapshot().fetchedAtMs ?? 0) + board.keysTtlMs - clock.now();

  async function postHeld(onBudget: boolean): Promise<void> {
    const { keys, fetchedAtMs = 0, expiredKids } = snapshot();
    if (!held || succeeded?.ticket === undefined) return;
    const retired = keys.filter((key) => !isCurrent(key));
    const notice = {
      ...held.facts,
      fetched: held.fetched,
      fetchedAtMs,
      retired,
      expiredKids,
      cooldowns: cooldowns?.list() ?? [],
    };
    await post("keys", succeeded.ticket, writeKeysNotice(notice, succeeded.ticket, time), ttlLeftMs(), onBudget);
  }

  return {
    async look(claim) {
      const view = await board.look({ ...stamps }, claim);
      read(view);
      return view;
    },
    async mend() {
      if (tickets.keys < (succeeded?.ticket ?? 0) && ttlLeftMs() > 0) await postHeld(false);
    },
    succeeded: () => succeeded,
    ended: () => ended,
    postKeys(began, fetched, facts, onBudget) {
      succeed(began, fetched, facts);
      void postHeld(onBudget);
    },
    postFailure(began, notice, onBudget) {
      ended = began;
      if (began.ticket === undefined) return false;
      const text = writeFailureNotice({ ...notice, replica, confirmed: othersFailed }, began.ticket, time);
      void post("failure", began.ticket, text, notice.breaker.retryAtMs - clock.now() + FAILURE_LINGER_MS, onBudget);
      return othersFailed;
    },
  };
}

/** Keys that were carried over from an earlier config must not give way to older ones either. */
function inherited({ fetchedAtMs }: KeySnapshot, clock: Clock): Beginning | undefined {
  if (fetchedAtMs === undefined) return undefined;
  const at = performance.now() - (clock.now() - fetchedAtMs);
  return { ticket: undefined, earliest: at, latest: at };
}
