import { isKidRevoked } from "../decision/revoked-keys.js";
import { diffKeys, type KeyChange } from "../keys/rotation.js";
import { EMPTY_SNAPSHOT, type HeldKey } from "../keys/snapshot.js";
import { type Cancel, type Clock, every } from "../util/clock.js";
import { ServiceError } from "./errors.js";
import { issuerNamed, liveKeys, loadedRevocations } from "./key-directory.js";
import type { State } from "./state.js";

export const HEARTBEAT_MS = 15_000;
/** A subscriber counts as demand on an on-demand source, renewed this often. */
const DEMAND_PERIOD_MS = 250;

export interface KeyEvent {
  readonly issuer: string;
  readonly sequence: number;
  readonly keys: readonly HeldKey[];
  readonly changes: readonly KeyChange[];
  /** Undefined before the first load. */
  readonly staleAtMs: number | undefined;
}

export interface KeyWatchOptions {
  readonly state: () => State;
  /** Tells of any change of keys, revocations or config. */
  readonly subscribe: (listener: () => void) => Cancel;
  readonly clock: Clock;
}

/** An empty name is all issuers. Ends when `signal` aborts. */
export type WatchKeys = (issuer: string, signal: AbortSignal) => AsyncGenerator<KeyEvent>;

/** Nothing is queued: each event is made from the state at the moment that the subscriber asks for the next. */
export function createKeyWatch({ state, subscribe, clock }: KeyWatchOptions): WatchKeys {
  const demands = new Map<object, string>();
  let stopDemand: Cancel | undefined;

  function demand(): void {
    const names = new Set(demands.values());
    for (const [name, { keyProvider }] of state().issuers)
      if (names.has("") || names.has(name)) keyProvider.use(clock.now());
  }

  function eventFor(name: string, last: KeyEvent | undefined, heartbeat: boolean): KeyEvent | undefined {
    const nowMs = clock.now();
    const revocations = loadedRevocations(state());
    const issuer = state().issuers.get(name);
    const keys = issuer ? liveKeys(issuer, revocations, nowMs) : [];
    const snapshot = issuer?.keyProvider.snapshot();
    const staleAtMs = snapshot?.fetchedAtMs === undefined ? undefined : snapshot.staleAtMs;
    const isRevoked = (kid: string): boolean =>
      isKidRevoked(revocations, name, kid, snapshot ?? EMPTY_SNAPSHOT, last?.keys);
    const changes = last ? diffKeys(last.keys, keys, isRevoked) : [];
    // A refresh that changed nothing is told only if the subscriber's set might otherwise go stale before a heartbeat.
    const extended = last?.staleAtMs !== staleAtMs && (last?.staleAtMs ?? 0) < nowMs + 2 * HEARTBEAT_MS;
    if (last && !heartbeat && !extended && changes.length === 0) return undefined;
    return { issuer: name, sequence: (last?.sequence ?? 0) + 1, keys, changes, staleAtMs };
  }

  return async function* watchKeys(wanted, signal) {
    if (wanted !== "") issuerNamed(state(), wanted);
    const sent = new Map<string, KeyEvent>();
    let dirty = true;
    let heartbeat = false;
    let wake = (): void => {};
    const poke = (): void => {
      dirty = true;
      wake();
    };
    const stops = [
      subscribe(poke),
      every(clock, HEARTBEAT_MS, () => {
        heartbeat = true;
        poke();
      }),
    ];
    const stop = (): void => {
      for (const cancel of stops) cancel();
      demands.delete(sent);
      if (demands.size === 0) stopDemand?.();
      wake();
    };
    // Also on abort, since a generator that nobody resumes never reaches its `finally`.
    signal.addEventListener("abort", stop, { once: true });
    if (demands.size === 0) stopDemand = every(clock, DEMAND_PERIOD_MS, demand);
    demands.set(sent, wanted);
    demand();

    try {
      while (!signal.aborted) {
        if (!dirty) await new Promise<void>((resolve) => (wake = resolve));
        const beat = heartbeat;
        dirty = heartbeat = false;
        for (const name of wanted === "" ? new Set([...state().issuers.keys(), ...sent.keys()]) : [wanted]) {
          const event = signal.aborted ? undefined : eventFor(name, sent.get(name), beat);
          if (event) sent.set(name, event);
          // An issuer that a reload removed gets one last message, without keys.
          const removed = !state().issuers.has(name);
          if (event) yield event;
          if (removed && wanted !== "") throw new ServiceError("not_found", "issuer: it was removed from the config");
          if (removed) sent.delete(name);
        }
      }
    } finally {
      signal.removeEventListener("abort", stop);
      stop();
    }
  };
}
