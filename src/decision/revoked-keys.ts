import type { PublicKey } from "../keys/jwk/public-key.js";
import type { KeySnapshot } from "../keys/snapshot.js";
import type { RevocationView } from "./trust-store.js";

/** Whether the key is revoked under any of its names. Whoever holds a leaked key chooses which one a token carries. */
export function isKeyRevoked(
  revocations: RevocationView,
  issuer: string,
  key: PublicKey,
  snapshot: KeySnapshot,
): boolean {
  for (const name of snapshot.namesOf.get(key.thumbprint) ?? [key.kid, key.thumbprint]) {
    if (revocations.hasKey(issuer, name)) return true;
  }
  return false;
}

/** The same for a kid. `known` are keys that may have left the snapshot. */
export function isKidRevoked(
  revocations: RevocationView,
  issuer: string,
  kid: string,
  snapshot: KeySnapshot,
  known = snapshot.byKid.get(kid) ?? [],
): boolean {
  return (
    revocations.hasKey(issuer, kid) ||
    known.some(({ key }) => key.kid === kid && isKeyRevoked(revocations, issuer, key, snapshot))
  );
}
