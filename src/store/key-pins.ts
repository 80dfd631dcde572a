// A revocation names a kid, but what leaked is the key. A pin ties the revocation to the key's material, so that it
// holds after the source has dropped that kid, and where the source never had kids.
//
// Part of the stored format. A pin is a revocation of kind `key` whose target is the key's thumbprint URI (RFC 9278),
// `#`, and the id of the revocation that it belongs to. It counts only while that one exists.
import { type Revocation, revocationId } from "./store.js";

const PREFIX = "urn:ietf:params:oauth:jwk-thumbprint:sha-256:";
const PIN_FORM = new RegExp(`^${PREFIX}([\\w-]{43})#([\\da-f]{32})$`);

export interface KeyPin {
  /** RFC 7638. */
  readonly thumbprint: string;
  readonly ownerId: string;
}

export function createPin({ id, issuer, revokedAtMs }: Revocation, thumbprint: string): Revocation {
  const pin = { kind: "key", issuer, target: `${PREFIX}${thumbprint}#${id}` } as const;
  return { ...pin, id: revocationId(pin), revokedAtMs };
}

/** Undefined for a revocation that an admin made. */
export function readPin({ kind, target }: Pick<Revocation, "kind" | "target">): KeyPin | undefined {
  const [, thumbprint, ownerId] = (kind === "key" && PIN_FORM.exec(target)) || [];
  return thumbprint && ownerId ? { thumbprint, ownerId } : undefined;
}
