import { randomUUID } from "node:crypto";
import type { Cancel, Clock } from "../../util/clock.js";
import { errorCode } from "../../util/errors.js";
import { createNotifier } from "../../util/notifier.js";
import type { RefreshSettings } from "../key-provider.js";
import { FetchError, type FetchedKeys, type KeySource } from "../key-source.js";
import { dropExpired, rotate } from "../rotation.js";
import type { FailureRecord, FetchInfo, KeysRecord } from "../shared/fetch-records.js";
import type { FetchStart } from "../shared/key-sync.js";
import { mergeSnapshot } from "../shared/merge-snapshot.js";
import { createRefreshCoordinator } from "../shared/refresh-coordinator.js";
import type { SharedKeyStore } from "../shared/shared-key-store.js";
import { EMPTY_SNAPSHOT, hasUsableKeys, isCurrent, type KeySnapshot } from "../snapshot.js";
import { freshForMs } from "../sources/cached-document.js";
import { afterFailure, type Breaker, CLOSED_BREAKER } from "./circuit-breaker.js";
import type { Cooldowns } from "./unknown-kid-tracker.js";

/** `peer`: another replica fetched, and this one took over the outcome. */
export type Trigger = "start" | "schedule" | "demand" | "unknown_kid" | "source_changed" | "admin" | "peer";

/** After a shared failure the others get to retry first, in case the fault is this replica's. */
const RETRY_HANDICAP_MS = 100;
/** Flights that a forced fetch lets go first. More cannot follow one another without a fetch among them. */
const MAX_JOINED = 3;

/** Why an unknown kid asks for a fetch. Only a fleet, where another replica may do the fetching, needs to know. */
export interface UnknownKidRequest {
  wanted(): boolean;
  /** There was no fetch of our own. With a delay, that is because the fleet's budget is empty for so long. */
  skipped(rateLimitDelayMs: number): void;
}

interface ActiveRefresh {
  readonly trigger: Trigger;
  readonly requestId: string;
  readonly unknownKid: UnknownKidRequest | undefined;
  readonly abort: AbortController;
  urgent: boolean;
  /** Set once it is our turn in a fleet. */
  start?: FetchStart;
}

export interface RefreshReport {
  readonly trigger: Trigger;
  readonly requestId: string;
  readonly durationMs: number;
  readonly previous: KeySnapshot;
  readonly snapshot: KeySnapshot;
  readonly previousBreaker: Breaker;
  readonly breaker: Breaker;
}

export interface RefresherOptions {
  readonly source: KeySource;
  readonly settings: RefreshSettings;
  readonly clock: Clock;
  readonly onRefresh: (report: RefreshReport) => void;
  /** Keys to go on with, when the settings of a running issuer change. */
  readonly initial?: KeySnapshot | undefined;
  readonly random?: () => number;
  /** Shares the fetching with other replicas. */
  readonly sharedStore?: SharedKeyStore | undefined;
  /** Shared along with the keys. */
  readonly cooldowns?: Cooldowns;
}

/** Owns an issuer's snapshot: one fetch at a time, on schedule, with back-off. */
export interface Refresher {
  snapshot(): KeySnapshot;
  breaker(): Breaker;
  /** Whether it is time for the next refresh or retry. */
  isDue(nowMs: number): boolean;
  /** How many fetches have begun; they are numbered from 1. */
  started(): number;
  /** The number of the last fetch that succeeded. */
  lastSucceeded(): number;
  /** In a fleet: whether a fetch, by any replica, that began after this reading of `performance.now` has succeeded. */
  fleetSucceededSince(at: number): boolean;
  inFlight(): Promise<void> | undefined;
  /** Requests are waiting for the fetch in flight, so it should not wait long for another replica. */
  markUrgent(): void;
  /** Starts a fetch, or joins the one in flight. Never rejects. */
  fetch(trigger: Trigger, requestId?: string, unknownKid?: UnknownKidRequest): Promise<void>;
  /** Resolves when a fetch that began after this call has ended. */
  fetchAnew(trigger: Trigger, requestId?: string): Promise<void>;
  subscribe(listener: () => void): Cancel;
  close(): Promise<void>;
}

export function createRefresher(options: RefresherOptions): Refresher {
  const { source, settings, clock, random = Math.random } = options;
  const changed = createNotifier();
  let snapshot = options.initial ?? EMPTY_SNAPSHOT;
  let breaker = CLOSED_BREAKER;
  let dueAtMs = 0;
  /** When `dueAtMs` was set. */
  let plannedAtMs = 0;
  let started = 0;
  let lastSucceeded = 0;
  let active: ActiveRefresh | undefined;
  let finished = Promise.resolve();
  let cancelSchedule: Cancel | undefined;
  let cancelExpiry: Cancel | undefined;
  let closed = false;
  const { sharedStore, cooldowns } = options;
  const coordinator =
    sharedStore &&
    createRefreshCoordinator({ sharedStore, cooldowns, settings, clock, snapshot: () => snapshot, onKeys, onFailure });

  function swap(next: KeySnapshot): void {
    snapshot = next;
    cancelExpiry?.();
    const deadlineMs = Math.min(...next.keys.map((held) => held.retiresAtMs));
    if (Number.isFinite(deadlineMs)) {
      cancelExpiry = clock.after(deadlineMs - clock.now(), () => swap(dropExpired(snapshot, clock.now())));
    }
    changed.notify();
  }

  /** Ends at the timeout even if the source ignores its signal. */
  function attempt(abort: AbortController, requestId: string): Promise<FetchedKeys | FetchError> {
    return new Promise((resolve) => {
      const cancel = clock.after(settings.timeoutMs, () => {
        resolve(new FetchError("unreachable", `no answer within ${settings.timeoutMs} ms`));
        abort.abort();
      });
      source
        .fetch({ signal: abort.signal, requestId, held: snapshot.keys.filter(isCurrent).map(({ key }) => key) })
        .catch((error) => (error instanceof FetchError ? error : new FetchError("unreachable", errorCode(error))))
        .then(resolve)
        .finally(cancel);
    });
  }

  function absorb(outcome: FetchedKeys | FetchError, nowMs: number): KeySnapshot {
    if (outcome instanceof FetchError) {
      breaker = afterFailure(breaker, outcome, { nowMs, random: random(), settings });
      dueAtMs = breaker.retryAtMs;
      const skipped = outcome.details.skipped ?? snapshot.skipped;
      return { ...snapshot, skipped, failure: { kind: outcome.kind, message: outcome.message } };
    }
    breaker = CLOSED_BREAKER;
    lastSucceeded = started;
    dueAtMs = dueAfter(outcome, nowMs);
    return rotate(snapshot, outcome, nowMs, settings);
  }

  /** Keys must not go stale between two refreshes of a healthy source. */
  function dueAfter({ maxAgeMs }: FetchedKeys, fetchedAtMs: number): number {
    return fetchedAtMs + Math.min(freshForMs(settings.intervalMs, maxAgeMs), settings.maxStaleMs / 2);
  }

  /** After the clock was set back the keys' age is unknown, and waiting for `dueAtMs` would add the whole step to it. */
  function isDue(nowMs: number): boolean {
    return nowMs >= dueAtMs || nowMs < plannedAtMs;
  }

  function schedule(): void {
    cancelSchedule?.();
    if (settings.onDemand || active || closed) return;
    cancelSchedule = clock.after(dueAtMs - clock.now(), () => void fetch("schedule"));
  }

  function conclude(trigger: Trigger, { requestId, durationMs }: FetchInfo, change: () => KeySnapshot): void {
    if (closed) return;
    const before = { previous: snapshot, previousBreaker: breaker };
    const next = change();
    plannedAtMs = clock.now();
    schedule();
    options.onRefresh({ trigger, requestId, durationMs, ...before, snapshot: next, breaker });
    swap(next);
  }

  function onKeys(record: KeysRecord): void {
    if (active?.start && coordinator?.isSuperseded(active.start)) active.abort.abort();
    conclude("peer", record, () => {
      breaker = CLOSED_BREAKER;
      dueAtMs = dueAfter(record.fetched, record.fetchedAtMs);
      return mergeSnapshot(snapshot, record, clock.now(), settings);
    });
  }

  function onFailure(record: FailureRecord): void {
    conclude("peer", record, () => {
      breaker = record.breaker;
      dueAtMs = breaker.retryAtMs;
      return { ...snapshot, failure: record.failure };
    });
  }

  /** Whether a flight still has a reason to fetch, after what other replicas have told. */
  function wanted({ trigger, unknownKid }: ActiveRefresh): boolean {
    const nowMs = clock.now();
    if (unknownKid) return unknownKid.wanted();
    if (trigger === "schedule" || trigger === "demand") return isDue(nowMs);
    // Keys that are due but usable end the first load, so that nobody waits for a source that may be down.
    if (trigger === "start") return !hasUsableKeys(snapshot, nowMs) || (settings.onDemand && isDue(nowMs));
    return true;
  }

  async function run(own: ActiveRefresh): Promise<void> {
    const { trigger, requestId, unknownKid } = own;
    const rateLimited = unknownKid !== undefined;
    const turn =
      coordinator &&
      (await coordinator.awaitTurn({ rateLimited, wanted: () => wanted(own), urgent: () => own.urgent }));
    if (turn?.kind === "spared") {
      finishSkipped(turn.covered);
      if (!closed) unknownKid?.skipped(turn.rateLimitDelayMs);
      return;
    }
    if (turn) own.start = turn.start;
    const startedAtMs = clock.now();
    const outcome = await attempt(own.abort, requestId);
    turn?.end();
    if (turn && coordinator?.isSuperseded(turn.start)) return finishSkipped(true);
    active = undefined;
    const nowMs = clock.now();
    const info = { requestId, durationMs: nowMs - startedAtMs };
    conclude(trigger, info, () => absorb(outcome, nowMs));
    if (!turn || closed) return;
    const { failure } = snapshot;
    if (!(outcome instanceof FetchError)) coordinator?.publishKeys(turn.start, outcome, info, rateLimited);
    else if (failure && coordinator?.publishFailure(turn.start, { ...info, failure, breaker }, rateLimited)) {
      dueAtMs += RETRY_HANDICAP_MS;
      schedule();
    }
  }

  function finishSkipped(covered: boolean): void {
    active = undefined;
    schedule();
    if (!covered || closed) return;
    lastSucceeded = started;
    changed.notify();
  }

  function fetch(trigger: Trigger, requestId?: string, unknownKid?: UnknownKidRequest): Promise<void> {
    if (closed) return Promise.resolve();
    if (!active) {
      cancelSchedule?.();
      started++;
      active = {
        trigger,
        requestId: requestId ?? randomUUID(),
        unknownKid,
        abort: new AbortController(),
        urgent: false,
      };
      finished = run(active);
    }
    return finished;
  }

  async function fetchAnew(trigger: Trigger, requestId?: string): Promise<void> {
    await (active && finished);
    // In a fleet, a flight for another reason may end without any fetch.
    for (let joined = 0; coordinator && active && active.trigger !== trigger && joined < MAX_JOINED; joined++)
      await finished;
    await fetch(trigger, requestId);
  }

  const stopWatching = source.watch?.(() => void fetchAnew("source_changed"));
  swap(snapshot);

  return {
    snapshot: () => snapshot,
    breaker: () => breaker,
    isDue,
    started: () => started,
    lastSucceeded: () => lastSucceeded,
    fleetSucceededSince: (at) => coordinator?.succeededSince(at) ?? false,
    inFlight: () => active && finished,
    markUrgent() {
      if (active) active.urgent = true;
    },
    fetch,
    fetchAnew,
    subscribe: changed.subscribe,
    async close() {
      closed = true;
      for (const cancel of [cancelSchedule, cancelExpiry, stopWatching, coordinator?.close]) cancel?.();
      active?.abort.abort();
      await source.close?.();
    },
  };
}
