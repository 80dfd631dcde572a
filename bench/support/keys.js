import { createPrivateKey, createPublicKey, generateKeyPairSync } from "node:crypto";
import { createKey } from "../../test/support/tokens.js";

const KINDS = {
  RS256: ["rsa", { modulusLength: 2048 }],
  ES256: ["ec", { namedCurve: "P-256" }],
  EdDSA: ["ed25519", {}],
};

/** Node 20 can deadlock if it collects garbage while it exports a key that it generated, so this one comes encoded. */
export function newPrivateJwk(alg) {
  const [type, options] = KINDS[alg];
  return generateKeyPairSync(type, { ...options, privateKeyEncoding: { format: "jwk" } }).privateKey;
}

export function keyFrom(alg, jwk) {
  const privateKey = createPrivateKey({ key: jwk, format: "jwk" });
  return createKey({ alg, kid: jwk.kid, pair: { privateKey, publicKey: createPublicKey(privateKey) } });
}

export const newKey = (alg = "ES256") => keyFrom(alg, newPrivateJwk(alg));
