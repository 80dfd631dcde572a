// One key can go by many names: several kids, the thumbprint of its JWK, and those of its certificate. A name only ever
// selects among the keys that the issuer's own source lists.
import { hash } from "node:crypto";
import { asIdentifier } from "../../token/claims.js";
import { isObject, type JsonObject } from "../../util/json.js";
import { normalizeThumbprint } from "./normalize.js";
import { jwkThumbprint, type PublicKey } from "./public-key.js";

const NO_HINTS: readonly string[] = Object.freeze([]);
/** A SHA-256 in hex with colons has 95 characters. */
const MAX_HINT_LENGTH = 128;

/** Where APIs put one key among other members: Keycloak's realm, Spring's `token_key`, and cloud key services. */
export const WRAPPER_MEMBER = /^(?:public[_-]?key(?:[_-]?pem)?|pem|key|value|certificate|cert)$/i;

/** Whether the source gives its keys kids. Where it does not, a token's kid says nothing of which key signed it. */
export function haveKids(keys: readonly PublicKey[]): boolean {
  const kidless = new Set(keys.flatMap(({ named, thumbprint }) => (named ? [] : thumbprint)));
  return keys.some(({ named, kid, thumbprint }) => named && !(kidless.has(thumbprint) && WRAPPER_MEMBER.test(kid)));
}

/** The names of a key other than its kid. */
export function thumbprintsOf({ thumbprint, jwk, x5tS256 }: PublicKey): string[] {
  return [thumbprint, jwk.x5t, x5tS256].filter((name) => name !== undefined);
}

/** What a token's header says of its key beside `kid`, as names to look up. */
export function keyHintsOf({ x5t, "x5t#S256": x5tS256, x5c, jwk }: JsonObject): readonly string[] {
  if ((x5t ?? x5tS256 ?? x5c ?? jwk) === undefined) return NO_HINTS;
  // A provider that publishes certificates often makes the thumbprint the kid, spelt as in the header.
  const hints = [x5t, x5tS256].map(asIdentifier).flatMap((given) => [given, normalizeThumbprint(given)]);
  const [leaf] = Array.isArray(x5c) ? x5c : [];
  if (typeof leaf === "string") hints.push(hash("sha1", Buffer.from(leaf, "base64"), "base64url"));
  if (isObject(jwk)) hints.push(jwkThumbprint(jwk));
  return [...new Set(hints)].filter((hint) => hint !== "" && hint.length <= MAX_HINT_LENGTH);
}
