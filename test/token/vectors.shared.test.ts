import { expect, test } from "vitest";
import { importJwk } from "../../dist/src/keys/jwk/public-key.js";
import { findAlgorithm } from "../../dist/src/token/algorithms.js";
import { parseJws } from "../../dist/src/token/parse.js";
import { verifySignature } from "../../dist/src/token/signature.js";
import { sharedData } from "../support/shared.js";
import { tamper } from "../support/tokens.js";

// The examples of RFC 7520 and RFC 8037, from ietf-jose/cookbook. Their payloads are text, so only the signature is checked.
const vectors = sharedData("rfc7520");
const FILES = [
  "4_1.rsa_v15_signature.json",
  "4_2.rsa-pss_signature.json",
  "4_3.ecdsa_signature.json",
  "rfc8037_ed25519.json",
];

test.skipIf(!vectors.present).each(FILES)("%s verifies", (file) => {
  const { input, output } = JSON.parse(vectors.read(file).toString());
  const { kty, kid, use, crv, n, e, x, y } = input.key;
  const key = importJwk({ kty, kid, use, crv, n, e, x, y });
  const jws = parseJws(output.compact);
  const algorithm = findAlgorithm(jws.header.alg);
  expect(jws.payload.toString()).toBe(input.payload);
  expect(verifySignature(jws, algorithm, key)).toBe(true);
  expect(verifySignature(parseJws(tamper(output.compact)), algorithm, key)).toBe(false);
  expect(importJwk(input.key).reason).toMatch(/private/);
});
