import assert from "node:assert/strict";
import { readKeyDocument } from "../../../dist/src/keys/jwk/key-document.js";
import { importJwk, portableJwk } from "../../../dist/src/keys/jwk/public-key.js";
import { FetchError } from "../../../dist/src/keys/key-source.js";
import { createKey } from "../../support/tokens.js";

const [rsa, ec, ed] = ["RS256", "ES256", "EdDSA"].map((alg) => createKey({ alg, kid: alg }));
const encode = (key, format, type = "spki") => key.pair.publicKey.export({ format, type });

export const seeds = [
  JSON.stringify({
    keys: [rsa.jwk, { ...ec.jwk, x5t: "ab".repeat(20), "x5t#S256": "cd".repeat(32), key_ops: ["verify"] }],
  }),
  JSON.stringify({ Keys: { 0: { ...ed.jwk, kid: 7, issuer: "https://issuer.example" } } }),
  JSON.stringify({ a: encode(ec, "pem"), b: encode(ed, "der").toString("base64") }),
  JSON.stringify({ realm: "main", public_key: encode(ec, "der").toString("base64") }),
  JSON.stringify(JSON.stringify({ key: ec.jwk })),
  encode(ec, "pem") + encode(rsa, "pem", "pkcs1"),
  encode(ec, "der"),
  encode(ed, "der").toString("hex"),
  Buffer.from(encode(ed, "pem")).toString("base64"),
  Buffer.from(`\ufeff${JSON.stringify(ed.jwk)}`, "utf16le"),
  ec.pair.privateKey.export({ format: "der", type: "sec1" }),
  `<RSAKeyValue><Modulus>${rsa.jwk.n}</Modulus><Exponent>AQAB</Exponent></RSAKeyValue>`,
];

export function fuzz(data) {
  let list;
  try {
    list = readKeyDocument(data);
  } catch (error) {
    if (error instanceof FetchError) return;
    throw error;
  }
  for (const key of list.keys) {
    assert(key.object.type === "public" && !("d" in key.jwk));
    // As it reaches a worker or another replica.
    const copy = importJwk(JSON.parse(JSON.stringify({ ...portableJwk(key), ...(!key.named && { kid: undefined }) })));
    assert.deepEqual([copy.fingerprint, copy.thumbprint, copy.x5tS256], [key.fingerprint, key.thumbprint, key.x5tS256]);
  }
}
