// Which keys an admin means by a kid, and what the admin should know of that.
import { soleCurrentKeys } from "../decision/find-key.js";
import type { PublicKey } from "../keys/public-key.js";
import { EMPTY_SNAPSHOT, isCurrent, type KeySnapshot, keysNamed } from "../keys/snapshot.js";
import type { State } from "../service/state.js";

export interface KeyTargets {
  /** RFC 7638, each once. */
  readonly thumbprints: readonly string[];
  readonly warnings: readonly string[];
}

export const thumbprintsNamed = (snapshot: KeySnapshot, name: string): string[] => [
  ...new Set((keysNamed(snapshot, name) ?? []).map(({ key }) => key.thumbprint)),
];

/** `pinned`: an earlier call settled what this kid means, and the source may have a new key by now. */
export function findKeyTargets({ issuers }: State, issuer: string, kid: string, pinned: boolean): KeyTargets {
  const snapshot = issuers.get(issuer)?.feed.snapshot() ?? EMPTY_SNAPSHOT;
  const named = thumbprintsNamed(snapshot, kid);
  const guessed = named.length > 0 || pinned ? [] : kidlessKeys(snapshot);
  const thumbprints = [...new Set([...named, ...guessed.map((key) => key.thumbprint)])];
  const warnings = [];
  if (guessed.length > 0) {
    warnings.push(
      `issuer ${issuer}'s keys have no kids, so every key that a token with this kid may have been signed by is revoked: ${thumbprints.join(", ")}. To revoke just one, delete this revocation and name that one as the kid`,
    );
  } else if (named.length === 0 && !pinned) {
    warnings.push(
      `issuer ${issuer} has no key with this kid just now, so only tokens that carry it are stopped; compare it with \`keyward keys\``,
    );
  }
  for (const [other, { feed }] of issuers) {
    if (other !== issuer && thumbprints.some((thumbprint) => feed.snapshot().namesOf.has(thumbprint)))
      warnings.push(`issuer ${other} has the same key; revoke it there too`);
  }
  return { thumbprints, warnings };
}

/**
 * Where the source has no kids, a token may carry any. So the kid means the key that would verify such a token, and
 * the retired ones that did before the source changed.
 */
function kidlessKeys({ keys }: KeySnapshot): PublicKey[] {
  if (keys.some(({ key }) => key.named)) return [];
  const retired = keys.filter((held) => !isCurrent(held));
  return [...soleCurrentKeys(keys), ...retired].map(({ key }) => key);
}
