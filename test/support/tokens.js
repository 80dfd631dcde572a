import { createPrivateKey, createPublicKey, generateKeyPairSync, randomUUID } from "node:crypto";
import { CompactSign } from "jose";

export const ISSUER = "https://issuer.example";
export const AUDIENCE = "orders";

const CURVES = { ES256: "P-256", ES384: "P-384", ES512: "P-521" };

/** Node 20 can deadlock if it collects garbage while it exports a key that it generated, so this one comes encoded. */
export function generatePair(type, options) {
  const privateKeyEncoding = { type: "pkcs8", format: "pem" };
  const privateKey = createPrivateKey(generateKeyPairSync(type, { ...options, privateKeyEncoding }).privateKey);
  return { privateKey, publicKey: createPublicKey(privateKey) };
}

function generate(alg) {
  if (CURVES[alg]) return generatePair("ec", { namedCurve: CURVES[alg] });
  return alg.startsWith("Ed") ? generatePair("ed25519") : generatePair("rsa", { modulusLength: 2048 });
}

export const nowSeconds = () => Math.floor(Date.now() / 1000);

/** Good claims, with `overrides` on top. An override of undefined leaves a claim out. */
export function claimsWith(overrides = {}) {
  return { iss: ISSUER, aud: AUDIENCE, sub: "user-1", iat: nowSeconds(), exp: nowSeconds() + 3600, ...overrides };
}

/** A signing key. ES256 unless told, since it is the quickest to make. `pair` reuses another key's material. */
export function createKey({ alg = "ES256", kid = randomUUID(), pair = generate(alg) } = {}) {
  return {
    alg,
    kid,
    pair,
    jwk: { ...pair.publicKey.export({ format: "jwk" }), kid, alg, use: "sig" },
    /** `claims` as for `claimsWith`, or the payload's exact text. */
    sign(claims = {}, header = {}) {
      const payload = typeof claims === "string" ? claims : JSON.stringify(claimsWith(claims));
      return new CompactSign(Buffer.from(payload)).setProtectedHeader({ alg, kid, ...header }).sign(pair.privateKey);
    },
  };
}

/** A token that nobody signed. */
export function forge(header, claims = {}, signature = "AAAA") {
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString("base64url");
  return `${encode(header)}.${encode(claimsWith(claims))}.${signature}`;
}

/** The token with one bit of its signature flipped. */
export function tamper(token) {
  const at = token.lastIndexOf(".") + 1;
  const signature = Buffer.from(token.slice(at), "base64url");
  signature[8] ^= 1;
  return token.slice(0, at) + signature.toString("base64url");
}
