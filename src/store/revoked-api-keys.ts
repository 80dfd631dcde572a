import { LRUCache } from "lru-cache";
import type { Store } from "./store.js";

/** About 100 bytes each. Forgetting one matters only if the store then loses its revocation. */
const MAX_REMEMBERED = 100_000;
const KIDS_PER_CHECK = 250;

/** The API keys that this replica has known as revoked. That is final, so a store that says otherwise has lost a write. */
export interface RevokedApiKeys {
  readonly read: Store["getApiKeys"];
  changed(kid: string, revokedAtMs: number | undefined): void;
  /** Marks all for a recheck, because the store has lost writes. */
  recheckAll(): void;
  /** Asks the store about those that are marked for a recheck. */
  check(): Promise<void>;
  /** How many the store has as good keys. */
  lost(): number;
  entries(): [kid: string, revokedAtMs: number][];
}

export function createRevokedApiKeys(store: Pick<Store, "getApiKeys">): RevokedApiKeys {
  const toRecheck = new Set<string>();
  const lost = new Set<string>();
  // Bounded by size, since `max` would allocate all its room at once.
  const revokedAt = new LRUCache<string, number>({
    maxSize: MAX_REMEMBERED,
    sizeCalculation: () => 1,
    noDisposeOnSet: true,
    dispose(_, kid) {
      toRecheck.delete(kid);
      lost.delete(kid);
    },
  });

  return {
    async read(kids) {
      return (await store.getApiKeys(kids)).map((record) => {
        if (record.revokedAtMs !== undefined) revokedAt.set(record.kid, record.revokedAtMs);
        const revokedAtMs = revokedAt.get(record.kid);
        return revokedAtMs === undefined ? record : { ...record, revokedAtMs };
      });
    },
    changed(kid, revokedAtMs) {
      if (revokedAtMs !== undefined) {
        revokedAt.set(kid, revokedAtMs);
        lost.delete(kid);
      } else if (revokedAt.has(kid)) toRecheck.add(kid);
    },
    recheckAll() {
      for (const kid of revokedAt.keys()) toRecheck.add(kid);
    },
    async check() {
      for (const all = [...toRecheck]; all.length > 0; ) {
        const kids = all.splice(0, KIDS_PER_CHECK);
        const records = await store.getApiKeys(kids);
        for (const kid of kids) for (const set of [toRecheck, lost]) set.delete(kid);
        for (const { kid, revokedAtMs } of records) if (revokedAtMs === undefined) lost.add(kid);
      }
    },
    lost: () => lost.size,
    entries: () => [...revokedAt.rentries()] as [string, number][],
  };
}
