import type { PublicKey } from "../keys/jwk/public-key.js";
import {
  type HeldKey,
  hasUsableKeys,
  isCurrent,
  type KeySnapshot,
  keysNamed,
  provesAbsence,
} from "../keys/snapshot.js";
import type { Algorithm } from "../token/algorithms.js";
import { fits } from "../token/signature.js";
import type { Decision } from "./decision.js";
import { DENY } from "./denials.js";
import { API_KEYS_ISSUER, type IssuerRules } from "./issuers.js";
import { isKeyRevoked } from "./revoked-keys.js";
import type { DecisionContext } from "./trust-store.js";

/** What a token's header says about its key. Empty strings stand for members that it lacks. */
export interface KeyQuery {
  readonly rules: IssuerRules;
  readonly algorithm: Algorithm;
  readonly kid: string;
  readonly x5t: string;
  /** The other names that it gives the key. */
  readonly hints: readonly string[];
}

/** The key is merely missing: the one failure that dev mode may overlook. */
export interface MissingKey {
  readonly missing: "jwks_unreachable" | "kid_not_found";
  readonly denial: Decision;
}

/** The one key that may have signed the token. Never a choice: keys are not tried in turn. */
export function findKey(query: KeyQuery, context: DecisionContext): PublicKey | MissingKey | Decision {
  const { trustStore, nowMs } = context;
  const issuer = query.rules.name;
  if (issuer === API_KEYS_ISSUER) return findApiKey(query.kid, context);
  context.issuer = issuer;
  if (trustStore.revocations.hasKey(issuer, query.kid)) return DENY.keyRevoked;

  const snapshot = trustStore.keysOf(issuer);
  const candidates = snapshot.byKid.get(query.kid) ?? withoutKid(query, snapshot);
  const held = candidates && pick(candidates, query);
  if (held === "ambiguous") {
    // The header may name a key that the snapshot does not have yet.
    if (query.hints[0] !== undefined) context.missing = { kind: "key", issuer, kid: query.hints[0] };
    return query.kid === "" ? DENY.ambiguousKey : DENY.ambiguousKidlessKey;
  }
  if (held && isKeyRevoked(trustStore.revocations, issuer, held.key, snapshot)) return DENY.keyRevoked;
  if (held && nowMs < held.retiresAtMs && nowMs < snapshot.staleAtMs) return held.key;

  const kid = query.kid || query.x5t;
  if (held ? nowMs >= held.retiresAtMs : snapshot.expiredKids.has(kid)) {
    context.missing = { kind: "doubt", issuer, kid };
    return DENY.keyExpired;
  }
  if (candidates && !held) {
    context.missing = { kind: "doubt", issuer, kid };
    return DENY.keyDoesNotFit;
  }
  context.missing = { kind: "key", issuer, kid };
  return missingKey(snapshot, context);
}

function findApiKey(kid: string, context: DecisionContext): PublicKey | Decision {
  const key = context.trustStore.apiKeys.peek(kid, context.nowMs);
  if (key !== undefined) return key === "unknown" ? DENY.unknownKid : key;
  context.missing = { kind: "api-key", kid };
  return DENY.apiKeyUnavailable;
}

/** The candidates when no kid can decide: the token has none, or the source (a PEM file) does not have this one. */
function withoutKid({ kid, x5t, hints }: KeyQuery, snapshot: KeySnapshot): readonly HeldKey[] | undefined {
  const { keys } = snapshot;
  if (keys.length === 0 || snapshot.expiredKids.has(kid || x5t)) return undefined;
  for (const name of kid === "" ? hints : [...hints, kid]) {
    const named = keysNamed(snapshot, name);
    if (named) return named;
  }
  if (kid !== "" && snapshot.hasKids) return undefined;
  if (x5t !== "" && keys.some(({ key }) => key.jwk.x5t !== undefined)) return undefined;
  // Counting retired keys would make every token ambiguous for as long as a rotation's overlap lasts.
  return keys.filter(isCurrent);
}

function pick(candidates: readonly HeldKey[], { algorithm, kid }: KeyQuery): HeldKey | "ambiguous" | undefined {
  let found: HeldKey | undefined;
  for (const held of candidates) {
    if (!fits(held.key, algorithm)) continue;
    // One key that is listed twice leaves no choice.
    if (found && held.key.kid !== kid && held.key.thumbprint !== found.key.thumbprint) return "ambiguous";
    if (!found || goesBefore(held, found)) found = held;
  }
  return found;
}

/** The listing that lasts longer; of two that last as long, the one that names the algorithm. */
function goesBefore(held: HeldKey, other: HeldKey): boolean {
  return held.retiresAtMs === other.retiresAtMs
    ? held.key.algorithm !== undefined
    : held.retiresAtMs > other.retiresAtMs;
}

/** The current keys that a token picks without naming them: each is the only one of its type. */
export function soleCurrentKeys(keys: readonly HeldKey[]): HeldKey[] {
  const current = keys.filter(isCurrent);
  const rivals = (one: PublicKey, other: PublicKey): boolean =>
    one.family === other.family &&
    one.thumbprint !== other.thumbprint &&
    (other.algorithm === undefined || other.algorithm === one.algorithm);
  return current.filter(({ key }) => !current.some((other) => rivals(key, other.key)));
}

function missingKey(snapshot: KeySnapshot, { trustStore, nowMs }: DecisionContext): MissingKey {
  const reject = trustStore.onKeysUnavailable === "reject";
  const unavailable = snapshot.failure?.kind === "malformed" ? DENY.malformedKeys : DENY.unreachable;
  if (!hasUsableKeys(snapshot, nowMs)) {
    return { missing: "jwks_unreachable", denial: reject ? DENY.noKeysRejected : unavailable };
  }
  if (provesAbsence(snapshot, nowMs)) return { missing: "kid_not_found", denial: DENY.unknownKid };
  return { missing: "kid_not_found", denial: reject ? DENY.unknownKidInOutage : unavailable };
}
