import type { RevocationView } from "../decision/trust-store.js";
import { type Cancel, type Clock, every } from "../util/clock.js";
import { coalesce } from "../util/coalesce.js";
import { createNotifier } from "../util/notifier.js";
import { allRevocations } from "./pages.js";
import { createRevocationSet, type RevocationSet } from "./revocation-set.js";
import { createRevokedApiKeys } from "./revoked-api-keys.js";
import { asStoreError, type Change, type Revocation, type Store, type StoreError } from "./store.js";

/** How often the store is asked for changes that other processes made. */
export const POLL_MS = 250;

export interface RevocationCacheStatus {
  /** When the store last confirmed that we have all its changes. */
  readonly syncedAtMs: number | undefined;
  /** Why the last look at the store failed. */
  readonly error: StoreError | undefined;
  /** Revocations, also of API keys, that we still obey although the store has lost them. */
  readonly lost: number;
}

/** What a running worker hands to a new one: revocations that it enforces, and that the store may have lost. */
export interface HandoverState {
  readonly lost: readonly Revocation[];
  readonly revokedApiKeys: readonly [kid: string, revokedAtMs: number][];
}

/** The store's revocations in memory, following its log of changes. It outlives any failure of the store. */
export interface RevocationCache extends RevocationView {
  revocations(): Pick<RevocationSet, "find" | "count" | "values" | "keysOf" | "pinsOf">;
  /** Reads from the store, but a key that this replica has known as revoked stays so. */
  readonly getApiKeys: Store["getApiKeys"];
  /** Resolves when every write that was acknowledged before this call is in force here. */
  sync(): Promise<void>;
  status(): RevocationCacheStatus;
  handoverState(): HandoverState;
  /** Enforces another worker's handover state too. The next `sync` counts how much of it the store lacks. */
  inherit(handoverState: HandoverState): void;
  /** Tells when the revoked signing keys may have changed. */
  subscribe(listener: () => void): Cancel;
  close(): void;
}

export interface RevocationCacheOptions {
  readonly store: Store;
  readonly clock: Clock;
  /** An API key changed; without a kid, any may have. */
  readonly onApiKeyChange: (kid?: string) => void;
  /** The error, or the count of lost revocations, changed. */
  readonly onStatus: (status: RevocationCacheStatus) => void;
}

const covers = (a: Revocation, b: Revocation): boolean =>
  a.revokedAtMs >= b.revokedAtMs && (a.expiresAtMs ?? 0) >= (b.expiresAtMs ?? 0);

const widest = (a: Revocation, b: Revocation): Revocation => ({
  ...a,
  revokedAtMs: Math.max(a.revokedAtMs, b.revokedAtMs),
  expiresAtMs: a.expiresAtMs && Math.max(a.expiresAtMs, b.expiresAtMs ?? 0),
});

export function createRevocationCache({
  store,
  clock,
  onApiKeyChange,
  onStatus,
}: RevocationCacheOptions): RevocationCache {
  const keysChanged = createNotifier();
  const lostIds = new Set<string>();
  const apiKeys = createRevokedApiKeys(store);
  let set = createRevocationSet();
  let cursor: string | undefined;
  let status: RevocationCacheStatus = { syncedAtMs: undefined, error: undefined, lost: 0 };

  function apply(change: Change): void {
    if (change.type === "api-key") {
      apiKeys.changed(change.kid, change.revokedAtMs);
      onApiKeyChange(change.kid);
      return;
    }
    if (change.type === "revoked" && lostIds.has(change.revocation.id)) {
      const known = set.get(change.revocation.id);
      if (known && !covers(change.revocation, known)) {
        set.put(widest(known, change.revocation));
        return;
      }
    }
    if (change.type === "revoked") set.put(change.revocation);
    const revocation = change.type === "revoked" ? change.revocation : set.delete(change.id);
    if (revocation) lostIds.delete(revocation.id);
    if (revocation?.kind === "key") keysChanged.notify();
  }

  /** Puts `known` into a set that does not cover it, as lost. Tells whether it had to. */
  function keep(known: Revocation, into: RevocationSet): boolean {
    const stored = into.get(known.id);
    if (stored && covers(stored, known)) return false;
    into.put(widest(known, stored ?? known));
    lostIds.add(known.id);
    return true;
  }

  /** Changes made while the pages are read come again from the log, which begins at `head`. */
  async function reload(knownDiverged: boolean): Promise<string> {
    const head = await store.head();
    const next = createRevocationSet();
    for await (const page of allRevocations(store)) for (const revocation of page) next.put(revocation);
    // It may also have lost data since we last asked, or between two pages.
    const diverged = cursor !== undefined && (knownDiverged || (await store.changesSince(cursor)) === "diverged");
    if (diverged) apiKeys.recheckAll();
    // A store that has lost data must not look like "nothing is revoked".
    for (const known of set.values()) {
      if (!diverged && !lostIds.has(known.id)) continue;
      if (!keep(known, next)) lostIds.delete(known.id);
    }
    set = next;
    if (status.syncedAtMs !== undefined) keysChanged.notify();
    onApiKeyChange();
    return head;
  }

  async function catchUp(): Promise<void> {
    cursor ??= await reload(false);
    for (;;) {
      const askedAtMs = clock.now();
      const found = await store.changesSince(cursor);
      if (typeof found === "string") {
        cursor = await reload(found === "diverged");
        continue;
      }
      found.changes.forEach(apply);
      cursor = found.cursor;
      if (found.changes.length > 0) continue;
      await apiKeys.check();
      const first = status.syncedAtMs === undefined;
      report({ syncedAtMs: askedAtMs, error: undefined, lost: lostIds.size + apiKeys.lost() });
      if (first) keysChanged.notify();
      return;
    }
  }

  function report(next: RevocationCacheStatus): void {
    const changed = next.error?.message !== status.error?.message || next.lost !== status.lost;
    status = next;
    if (changed) onStatus(next);
  }

  const sync = coalesce(() =>
    catchUp().catch((error) => {
      report({ ...status, error: asStoreError(error) });
      throw error;
    }),
  );
  const poll = (): void => void sync().catch(() => {});
  const stops = [every(clock, POLL_MS, poll), store.watch?.(poll)];

  return {
    get loaded() {
      return status.syncedAtMs !== undefined;
    },
    hasKey: (issuer, kid) => set.hasKey(issuer, kid),
    hasToken: (issuer, jti) => set.find("token", issuer, jti) !== undefined,
    subjectRevokedAtMs: (issuer, subject) => set.find("subject", issuer, subject)?.revokedAtMs,
    revocations: () => set,
    getApiKeys: apiKeys.read,
    sync,
    status: () => status,
    handoverState: () => ({ lost: [...lostIds].flatMap((id) => set.get(id) ?? []), revokedApiKeys: apiKeys.entries() }),
    inherit({ lost, revokedApiKeys }) {
      for (const known of lost) keep(known, set);
      for (const [kid, revokedAtMs] of revokedApiKeys) apiKeys.changed(kid, revokedAtMs);
      apiKeys.recheckAll();
      keysChanged.notify();
      onApiKeyChange();
    },
    subscribe: keysChanged.subscribe,
    close() {
      for (const stop of stops) stop?.();
    },
  };
}
