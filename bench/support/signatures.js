import { verify } from "node:crypto";

/** What `crypto.verify` needs of a token. */
export function decodedParts(token) {
  const dot = token.lastIndexOf(".");
  return [Buffer.from(token.slice(0, dot)), Buffer.from(token.slice(dot + 1), "base64url")];
}

/** The bare check of a signature, on `decodedParts`. */
export function signatureCheck({ alg, pair }) {
  const key = alg === "ES256" ? { key: pair.publicKey, dsaEncoding: "ieee-p1363" } : pair.publicKey;
  const digest = alg === "EdDSA" ? null : "sha256";
  return ([signed, signature]) => verify(digest, signed, key, signature);
}
