import { readPin } from "./key-pins.js";
import type { Revocation, RevocationKind } from "./store.js";

/** Revocations in memory, indexed for the decision. */
export interface RevocationSet {
  find(kind: RevocationKind, issuer: string, target: string): Revocation | undefined;
  /** Whether a key is revoked by this name, or pinned by this thumbprint. */
  hasKey(issuer: string, name: string): boolean;
  get(id: string): Revocation | undefined;
  put(revocation: Revocation): void;
  delete(id: string): Revocation | undefined;
  /** Without pins. */
  count(kind: RevocationKind): number;
  /** With pins. */
  values(): IterableIterator<Revocation>;
  /** An issuer's revoked kids, without pins. */
  keysOf(issuer: string): Revocation[];
  pinsOf(id: string): Revocation[];
}

type Index<T> = Map<string, Map<string, T>>;

function insert<T>(index: Index<T>, outer: string, inner: string, value: T): void {
  index.set(outer, (index.get(outer) ?? new Map()).set(inner, value));
}

function remove(index: Index<unknown>, outer: string, inner: string): void {
  const entries = index.get(outer);
  if (entries?.delete(inner) && entries.size === 0) index.delete(outer);
}

export function createRevocationSet(): RevocationSet {
  const byId = new Map<string, Revocation>();
  const byTarget: Record<RevocationKind, Index<Revocation>> = { key: new Map(), token: new Map(), subject: new Map() };
  /** By the id of their owner, then their own. */
  const pins: Index<Revocation> = new Map();
  /** The ids of owners, by thumbprint, then by the pin's id. */
  const owners: Index<string> = new Map();

  function isPinned(issuer: string, thumbprint: string): boolean {
    const ids = owners.get(thumbprint);
    return ids !== undefined && [...ids.values()].some((id) => byId.get(id)?.issuer === issuer);
  }

  return {
    find: (kind, issuer, target) => byTarget[kind].get(issuer)?.get(target),
    hasKey(issuer, name) {
      const revoked = byTarget.key.get(issuer);
      return revoked !== undefined && (revoked.has(name) || isPinned(issuer, name));
    },
    get: (id) => byId.get(id),
    put(revocation) {
      const { id, kind, issuer, target } = revocation;
      const pin = readPin(revocation);
      byId.set(id, revocation);
      if (!pin) return insert(byTarget[kind], issuer, target, revocation);
      insert(pins, pin.ownerId, id, revocation);
      insert(owners, pin.thumbprint, id, pin.ownerId);
    },
    delete(id) {
      const revocation = byId.get(id);
      if (!revocation) return undefined;
      const pin = readPin(revocation);
      byId.delete(id);
      if (pin) {
        remove(pins, pin.ownerId, id);
        remove(owners, pin.thumbprint, id);
      } else remove(byTarget[revocation.kind], revocation.issuer, revocation.target);
      return revocation;
    },
    count: (kind) => [...byTarget[kind].values()].reduce((sum, targets) => sum + targets.size, 0),
    values: () => byId.values(),
    keysOf: (issuer) => [...(byTarget.key.get(issuer)?.values() ?? [])],
    pinsOf: (id) => [...(pins.get(id)?.values() ?? [])],
  };
}
