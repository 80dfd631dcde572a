import { createHash, createPrivateKey, X509Certificate } from "node:crypto";
import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { readKeyDocument } from "../../../dist/src/keys/jwk/key-document.js";
import { FetchError } from "../../../dist/src/keys/key-source.js";
import { createAuthority } from "../../support/certificates.js";
import { inspectKeys } from "../../support/inspected.js";
import { createKey, generatePair } from "../../support/tokens.js";

const rsa = createKey({ alg: "RS256", kid: "r1" });
const ec = createKey({ kid: "e1" });
const ed = createKey({ alg: "EdDSA", kid: "d1" });
const read = (content) => readKeyDocument(Buffer.from(typeof content === "string" ? content : JSON.stringify(content)));
const pemOf = (key, type = "spki") => key.pair.publicKey.export({ format: "pem", type });
const bytesOf = (member) => Buffer.from(member, "base64url");
const withZero = (member) => Buffer.concat([Buffer.of(0), bytesOf(member)]);

let authority;
let first;
let second;
beforeAll(() => {
  authority = createAuthority();
  [first, second] = ["c1", "c2"].map((kid) => {
    const { cert, key } = authority.issue();
    const { raw, publicKey } = new X509Certificate(cert);
    const signer = createKey({ kid, pair: { publicKey, privateKey: createPrivateKey(key) } });
    return {
      ...signer,
      pem: String(cert),
      x5c: [raw.toString("base64")],
      sha1: createHash("sha1").update(raw).digest(),
    };
  });
});

describe("a key is taken, and published in canonical form,", () => {
  const wrapped = (text) => `${text.match(/.{1,76}/g).join("\r\n")}\r\n`;
  test.each([
    ["with a leading zero", rsa, { n: withZero(rsa.jwk.n).toString("base64url"), e: "AAEAAQ" }],
    ["with padding", rsa, { n: `${rsa.jwk.n}==` }],
    ["in standard base64, wrapped", rsa, { n: wrapped(bytesOf(rsa.jwk.n).toString("base64")) }],
    ["with a sign byte on a coordinate", ec, { x: withZero(ec.jwk.x).toString("base64") }],
    ["with null and empty members", rsa, { d: null, p: "", x5c: [], oth: [], key_ops: [], crv: null, x5t: "" }],
    ["with members of the provider's own", ec, { status: "active", exp: 1, x5u: "https://keys.example/x" }],
    ["with names in another case", rsa, { kty: "rsa", alg: "rs256", use: "SIG" }],
    ["with Java's name for its alg", rsa, { alg: "SHA256withRSA" }],
    ["with .NET's name for its alg", rsa, { alg: "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256" }],
    ["with OpenSSL's name for its curve", ec, { crv: "prime256v1" }],
    ["without kty", rsa, { kty: undefined }],
    ["from a SPIFFE bundle", ec, { use: "jwt-svid" }],
  ])("%s", async (_, key, members) => {
    const jwk = { ...key.jwk, ...members };
    expect(read({ keys: [jwk] }).keys.map((taken) => taken.jwk)).toEqual([key.jwk]);
    expect(await (await inspectKeys([jwk])).verdict(await key.sign())).toBe("allow");
  });

  test("with a coordinate that lost its leading zero", () => {
    // The top byte of a P-521 coordinate is zero in every second key.
    const { jwk } = Array.from({ length: 40 }, () => createKey({ alg: "ES512" })).find(
      (key) => bytesOf(key.jwk.x)[0] === 0,
    );
    expect(read({ ...jwk, x: bytesOf(jwk.x).subarray(1).toString("base64url") }).keys[0].jwk).toEqual(jwk);
  });
});

test.each([undefined, "RSA"])("a key with alg %s and no use serves each allowed algorithm that fits", async (alg) => {
  const { verdict } = await inspectKeys([{ ...rsa.jwk, alg, use: undefined }], {
    algorithms: ["RS256", "PS384", "ES256"],
  });
  const under = async (name, pair = rsa.pair) => verdict(await createKey({ alg: name, kid: "r1", pair }).sign());
  expect([await under("RS256"), await under("PS384")]).toEqual(["allow", "allow"]);
  expect([await under("RS512"), await under("ES256", ec.pair)]).toEqual(["algorithm_mismatch", "algorithm_mismatch"]);
});

test.each([
  ["encryption key", { ...rsa.jwk, use: "enc", alg: "RSA-OAEP" }],
  ["not a supported signature algorithm", { ...rsa.jwk, use: undefined, alg: "RSA-OAEP" }],
  ["use is not sig", { ...rsa.jwk, use: "saml_ca" }],
  ["use is not sig", { ...rsa.jwk, use: "x509-svid" }],
  ["lack verify", { ...rsa.jwk, KeyOps: ["encrypt"] }],
  ["curve", generatePair("ec", { namedCurve: "secp256k1" }).publicKey.export({ format: "jwk" })],
  ["curve", generatePair("ed448").publicKey.export({ format: "jwk" })],
  ["kty is unknown", { kty: "AKP", pub: "AAAA" }],
  ["symmetric", { kty: "oct", k: "AAAA" }],
  ["private members", rsa.pair.privateKey.export({ format: "jwk" })],
  ["private members", { ...rsa.jwk, D: "AAAA" }],
  ["exponent", { ...rsa.jwk, e: "AQ" }],
  ["does not fit", { ...rsa.jwk, alg: "ES256" }],
  ["damaged", { ...ec.jwk, y: ec.jwk.x }],
  ["not a JSON object", null],
])("a key is skipped, and the rest serve: %s (%#)", (words, entry) => {
  expect(read({ keys: [entry, ed.jwk] })).toMatchObject({
    keys: [{ kid: "d1" }],
    skipped: [{ reason: expect.stringContaining(words) }],
  });
});

test("of the keys under one kid, the one that fits is used", async () => {
  const keys = [
    createKey({ alg: "RS256", kid: "k", pair: rsa.pair }),
    createKey({ alg: "PS256", kid: "k" }),
    createKey({ kid: "k" }),
  ];
  const { verdict } = await inspectKeys([
    { ...keys[1].jwk, alg: undefined, use: "enc" },
    ...keys.map(({ jwk }) => jwk),
  ]);
  for (const key of keys) expect(await verdict(await key.sign())).toBe("allow");
  expect(await verdict(await createKey({ alg: "RS256", kid: "k", pair: keys[1].pair }).sign())).toBe(
    "signature_invalid",
  );
});

test.each([
  ["EdDSA", "Ed25519"],
  ["Ed25519", "EdDSA"],
  ["Ed25519", "Ed25519"],
])("a key for %s verifies a token with %s", async (ofKey, ofToken) => {
  const { verdict } = await inspectKeys([{ ...ed.jwk, alg: ofKey }], { algorithms: ofKey });
  expect(await verdict(await ed.sign({}, { alg: ofToken }))).toBe("allow");
});

test("a kid that is a number matches its digits", async () => {
  const { verdict } = await inspectKeys([{ ...ec.jwk, kid: 1 }]);
  for (const kid of [1, "1"]) expect(await verdict(await ec.sign({}, { kid }))).toBe("allow");
});

describe("a document", () => {
  const pascal = Object.fromEntries(
    Object.entries(rsa.jwk).map(([name, value]) => [name[0].toUpperCase() + name.slice(1), value]),
  );
  const json = JSON.stringify({ keys: [rsa.jwk] }, null, "\t");
  test.each([
    ["one JWK", rsa.jwk],
    ["a bare list", JSON.stringify([rsa.jwk])],
    ["one key in place of the list", { keys: rsa.jwk }],
    ["a list as an object", { keys: { 1: rsa.jwk } }],
    ["names in Pascal case", { Keys: [pascal] }],
    ["JSON in a JSON string", JSON.stringify(json)],
    ["a key listed twice", { keys: [rsa.jwk, rsa.jwk] }],
    ["JSON with a mark and CRLF", `\ufeff\r\n${json.replaceAll("\n", " \r\n")}\r\n\r\n`],
    ["UTF-16LE", Buffer.from(`\ufeff${json}`, "utf16le")],
    ["UTF-16BE without a mark", Buffer.from(json, "utf16le").swap16()],
    ["PEM", pemOf(rsa)],
    ["PKCS #1", pemOf(rsa, "pkcs1")],
    ["PEM in UTF-16, indented, with CRLF", Buffer.from(`\ufeff  ${pemOf(rsa).replaceAll("\n", " \r\n  ")}`, "utf16le")],
    ["PEM on one line", pemOf(rsa).replaceAll("\n", " ")],
    ["PEM with escaped line breaks", pemOf(rsa).replaceAll("\n", "\\n")],
    ["PEM in quotes", JSON.stringify(pemOf(rsa))],
    ["PEM after a comment", `Bag Attributes\n  friendlyName: signing\n${pemOf(rsa)}`],
  ])("may be %s", async (_, content) => {
    const { verdict, first: report } = await inspectKeys(content);
    expect([await verdict(await rsa.sign()), report.keys.length, report.skipped]).toEqual(["allow", 1, []]);
  });

  test.each([
    ["publishes no keys", { keys: [] }],
    ["publishes no keys", { keys: null }],
    ["is empty", " \n"],
    ["HTML", `<html>${pemOf(rsa)}</html>`],
    ["not valid JSON at line 3", '{\n"keys": [],\n}'],
    ["not valid JSON", JSON.stringify({ a: pemOf(rsa), b: pemOf(ec) }).slice(0, -40)],
    ["discovery document", { jwks_uri: "https://issuer.example/keys" }],
    ["a comment", `// ours\n${json}`],
    ['no "keys" array', { error: "nope" }],
    ["END line", pemOf(rsa).slice(0, -20)],
    ["private key", ec.pair.privateKey.export({ format: "pem", type: "pkcs8" })],
  ])("gives 503, and says why: %s (%#)", async (words, content) => {
    const { explain, first: report } = await inspectKeys(content);
    expect(report).toMatchObject({ ok: false, error: expect.stringContaining(words) });
    expect(await explain(await rsa.sign())).toMatchObject({ httpStatus: 503, reason: "jwks_malformed" });
  });

  test("of any shape is read, or refused with a reason", () => {
    const members = fc.dictionary(
      fc.constantFrom("kty", "alg", "use", "kid", "n", "x5c", "x5t", "key_ops", "__proto__"),
      fc.jsonValue(),
    );
    const documents = fc.oneof(
      fc.jsonValue(),
      members.map((some) => ({ keys: [{ ...ec.jwk, ...some }] })),
    );
    fc.assert(
      fc.property(documents, (document) => {
        try {
          return read(JSON.stringify(document)).keys.length > 0;
        } catch (error) {
          return error instanceof FetchError;
        }
      }),
      { numRuns: 500 },
    );
    expect(read({ keys: [ec.jwk] }).keys).toHaveLength(1);
  });
});

describe("certificates", () => {
  test("a key with only x5c is the leaf's key", async () => {
    const x5c = [...first.x5c, new X509Certificate(authority.ca).raw.toString("base64")];
    const { verdict } = await inspectKeys([{ kty: "EC", kid: "c1", x5c }]);
    expect(await verdict(await first.sign())).toBe("allow");
  });

  test("a map of kid to certificate is a key set", async () => {
    const { verdict } = await inspectKeys({ c1: first.pem, c2: second.pem });
    const tokens = [first.sign(), second.sign(), first.sign({}, { kid: "c2" })];
    expect(await Promise.all(tokens.map(async (token) => verdict(await token)))).toEqual([
      "allow",
      "allow",
      "signature_invalid",
    ]);
  });

  test("the CA of a chain in a file signs nothing", () => {
    const { keys, skipped } = read(String(authority.ca) + first.pem);
    expect(keys.map(({ jwk }) => jwk.x)).toEqual([first.jwk.x]);
    expect(skipped).toEqual([{ kid: "", reason: expect.stringContaining("CA") }]);
    expect(read(String(authority.ca)).keys).toHaveLength(1);
  });

  test("of several in a file, a kid that is a thumbprint picks one", async () => {
    const { verdict } = await inspectKeys(first.pem + second.pem);
    expect(await verdict(await second.sign({}, { kid: second.sha1.toString("hex").toUpperCase() }))).toBe("allow");
    expect(await verdict(await second.sign())).toBe("token_malformed");
  });
});

describe("a token without a kid", () => {
  const both = () => [first, second].map(({ jwk, x5c }) => ({ ...jwk, x5c }));
  const lax = { allow_missing_kid: true };
  const signed = (key, x5t) => key.sign({}, { kid: undefined, x5t });

  test("is malformed by default", async () => {
    const { verdict } = await inspectKeys(both().slice(0, 1));
    for (const x5t of [undefined, first.sha1.toString("base64url")])
      expect(await verdict(await signed(first, x5t))).toBe("token_malformed");
  });

  test("finds its key by x5t, however that is encoded, and no other key", async () => {
    const { verdict } = await inspectKeys(both(), lax);
    const hex = second.sha1.toString("hex");
    for (const x5t of [second.sha1.toString("base64url"), second.sha1.toString("base64"), hex, btoa(hex)]) {
      expect([await verdict(await signed(second, x5t)), await verdict(await signed(first, x5t))]).toEqual([
        "allow",
        "signature_invalid",
      ]);
    }
    expect(await verdict(await signed(first, "unknown"))).toBe("kid_not_found");
  });

  test("takes the only key that fits, and never tries several", async () => {
    const { verdict } = await inspectKeys([rsa.jwk, ...both()], lax);
    expect([await verdict(await signed(rsa)), await verdict(await signed(first))]).toEqual([
      "allow",
      "token_malformed",
    ]);
  });
});
