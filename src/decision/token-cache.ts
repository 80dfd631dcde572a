import { hash } from "node:crypto";
import { LRUCache } from "lru-cache";
import type { AuthenticatedToken } from "./authenticated-token.js";

/** Tokens whose signature held, by the SHA-256 of the whole token. Valid for one `TrustStore.issuers` only. */
export interface TokenCache {
  idOf(token: string): string;
  get(id: string): AuthenticatedToken | undefined;
  set(id: string, authenticated: AuthenticatedToken): void;
  readonly stats: { hits: number; misses: number };
  bytes(): number;
}

/** Room for about 15,000 typical tokens. */
export const DEFAULT_CACHE_BYTES = 32 * 1024 * 1024;
/** The objects of one entry, without their strings. */
const ENTRY_OVERHEAD_BYTES = 700;
/** The payload is held as text, as the principal's strings, and in one encoded reply, which has both. */
const PAYLOAD_COPIES = 4;
/** A string's header and its slot in an array. */
const NAME_OVERHEAD_BYTES = 24;

interface Entry {
  readonly id: string;
  readonly authenticated: AuthenticatedToken;
}

/** Thirty bits of the digest: a map finds a small integer faster than a string. A token whose slot is taken evicts the other. */
const slotOf = (id: string): number =>
  (id.charCodeAt(0) << 22) | (id.charCodeAt(1) << 14) | (id.charCodeAt(2) << 6) | (id.charCodeAt(3) >> 2);

function sizeOf({ authenticated: { grant, principal, audiences, query } }: Entry): number {
  const lists = [principal.scopes, principal.roles, principal.permissions, audiences];
  const names = lists.reduce((count, list) => count + list.length, 0);
  const payloadBytes = Buffer.byteLength(grant.claimsJson);
  // One character beyond ASCII, escaped or not, can make a whole string take two bytes for each.
  const width = payloadBytes > grant.claimsJson.length || grant.claimsJson.includes("\\u") ? 2 : 1;
  // A mapping's expression can make more text than the payload has.
  let mapped = principal.subject.length + principal.tenant.length;
  for (const list of lists) for (const name of list) mapped += name.length;
  const hints = query.hints.reduce((length, hint) => length + hint.length, 0);
  const text =
    PAYLOAD_COPIES * width * Math.max(payloadBytes, mapped) + 2 * (query.kid.length + query.x5t.length + hints);
  return ENTRY_OVERHEAD_BYTES + text + NAME_OVERHEAD_BYTES * names;
}

export function createTokenCache(maxBytes: number): TokenCache {
  const entries = new LRUCache<number, Entry>({ maxSize: maxBytes, sizeCalculation: sizeOf });
  const stats = { hits: 0, misses: 0 };
  return {
    idOf: (token) => hash("sha256", token, "binary"),
    get(id) {
      const entry = entries.get(slotOf(id));
      const authenticated = entry?.id === id ? entry.authenticated : undefined;
      if (authenticated) stats.hits++;
      else stats.misses++;
      return authenticated;
    },
    set: (id, authenticated) => void entries.set(slotOf(id), { id, authenticated }),
    stats,
    bytes: () => entries.calculatedSize,
  };
}
