import { createHash, createPrivateKey, X509Certificate } from "node:crypto";
import { writeFileSync } from "node:fs";
import { calculateJwkThumbprint } from "jose";
import { describe, expect, test } from "vitest";
import { createAuthority } from "../../support/certificates.js";
import { clientOf } from "../../support/client.js";
import { errorsOf, loadWritten } from "../../support/config.js";
import { createStore } from "../../support/fleet.js";
import { fileIssuer, inspectConfig, inspectKeys } from "../../support/inspected.js";
import { runCli, startKeyward } from "../../support/keyward.js";
import { failWith, startProvider } from "../../support/provider.js";
import { hasRedis, startRedis } from "../../support/redis.js";
import { createKey, ISSUER } from "../../support/tokens.js";

const rsa = createKey({ alg: "RS256" });
const encode = (key, format, type = "spki") => key.pair.publicKey.export({ format, type });
const base64 = (bytes) => Buffer.from(bytes).toString("base64");
const wrap = (label, der) => `-----BEGIN ${label}-----\n${base64(der)}\n-----END ${label}-----`;

function certified() {
  const { cert, key } = createAuthority().issue();
  const { raw, publicKey } = new X509Certificate(cert);
  const digest = (hash, encoding = "base64url") => createHash(hash).update(raw).digest(encoding);
  return { ...createKey({ pair: { publicKey, privateKey: createPrivateKey(key) } }), raw, digest };
}

describe("a public key", () => {
  const spki = encode(rsa, "der");
  test.each([
    ["base64, as Keycloak's console shows it", base64(spki)],
    ["base64 on several lines", base64(spki).replace(/.{64}/g, "$&\r\n")],
    ["DER", spki],
    ["PKCS #1 in base64", base64(encode(rsa, "der", "pkcs1"))],
    ["hex", spki.toString("hex")],
    ["PEM under the wrong label", wrap("CERTIFICATE", spki)],
    ["PEM in base64", base64(encode(rsa, "pem"))],
    ["two keys, a line each", `${base64(spki)}\n${base64(encode(createKey(), "der"))}`],
    ["Keycloak's realm document", { realm: "main", public_key: base64(spki), "tokens-not-before": 0 }],
    ["Spring's token_key", { alg: "SHA256withRSA", value: encode(rsa, "pem") }],
    ["Azure Key Vault's answer", { key: { ...rsa.jwk, kid: "https://vault.example/keys/a/1", kty: "RSA-HSM" } }],
    ["a map of kid to base64", { [rsa.kid]: base64(spki) }],
    [
      ".NET's XML",
      `<RSAKeyValue><Modulus>${base64(Buffer.from(rsa.jwk.n, "base64url"))}</Modulus><Exponent>AQAB</Exponent></RSAKeyValue>`,
    ],
  ])("may be %s", async (_, content) => {
    expect(await (await inspectKeys(content)).verdict(await rsa.sign())).toBe("allow");
  });

  test("may be a certificate in DER or base64", async () => {
    const key = certified();
    for (const content of [key.raw, base64(key.raw), wrap("PUBLIC KEY", key.raw)])
      expect(await (await inspectKeys(content)).verdict(await key.sign())).toBe("allow");
  });

  test("is not that of a CA that came along, in any form", async () => {
    const authority = createAuthority();
    const [leaf, ca] = [authority.issue().cert, authority.ca].map((pem) => new X509Certificate(pem));
    for (const content of [
      `${base64(leaf.raw)}\n${base64(ca.raw)}`,
      { certificate: String(leaf), issuing_ca: base64(ca.raw) },
      { certificate: String(leaf), issuing_ca: String(ca) },
      { certificate: base64(leaf.raw), issuing_ca: String(ca) },
      { signing: String(leaf), root_ca: base64(ca.raw) },
    ]) {
      const { keys } = (await inspectKeys(content)).state.trustStore.keysOf("corp");
      expect([...new Set(keys.map(({ key }) => key.jwk.x))]).toEqual([leaf.publicKey.export({ format: "jwk" }).x]);
    }
  });

  test("in a map of kids is taken in either form, also if its certificate issued another's", async () => {
    const authority = createAuthority();
    const { first } = await inspectKeys({
      a: String(authority.ca),
      b: String(authority.issue().cert),
      c: base64(spki),
    });
    expect(first.keys.map(({ kid }) => kid)).toEqual(["a", "b", "c"]);
  });

  // At this size, a reader whose time grew with the square of its input would never finish.
  test.each([" ", "\n", "a", "A:", "-", "\\n", "-----BEGIN A-----"])("is not a megabyte of %j", async (piece) => {
    expect((await inspectKeys(`a${piece.repeat(1e6 / piece.length)}!`)).first.ok).toBe(false);
  });

  test.each(["pkcs1", "pkcs8"])("is never made from a private one in %s", async (type) => {
    const der = rsa.pair.privateKey.export({ format: "der", type });
    for (const content of [der, base64(der), wrap("RSA PUBLIC KEY", der)])
      expect((await inspectKeys(content)).first).toMatchObject({
        ok: false,
        error: expect.stringContaining("private key"),
      });
  });

  test("may have a number past 2^53 for its kid", async () => {
    const { verdict } = await inspectKeys(
      JSON.stringify({ ...rsa.jwk, kid: 0 }).replace('"kid":0', '"kid":923456789012345601'),
    );
    expect(await verdict(await rsa.sign({}, { kid: "923456789012345601" }))).toBe("allow");
  });
});

describe("choosing a key", () => {
  test("one key that is listed twice needs no kid", async () => {
    const issuers = [
      fileIssuer(
        [
          { ...rsa.jwk, kid: "k1" },
          { ...rsa.jwk, kid: "" },
        ],
        { allow_missing_kid: true },
      ),
    ];
    expect(await (await startKeyward({ issuers })).verdict(await rsa.sign({}, { kid: undefined }))).toBe("allow");
  });

  test("whatever in the header names one key picks it, also in a worker, and brings no key of its own", async () => {
    const [first, second, stranger] = [certified(), certified(), certified()];
    const listed = [first, second].map(({ jwk, raw }) => ({ ...jwk, x5c: [base64(raw)] }));
    const keyward = await startKeyward({ workers: 2, issuers: [fileIssuer(listed, { allow_missing_kid: true })] });
    const namesOf = async (key) => [
      { "x5t#S256": key.digest("sha256") },
      { x5c: [base64(key.raw)] },
      { jwk: key.jwk },
      { kid: "other", x5t: key.digest("sha1") },
      { kid: key.digest("sha256", "hex") },
      { kid: await calculateJwkThumbprint(key.jwk) },
    ];
    const allowed = async (signer, named) =>
      Promise.all(
        (await namesOf(named)).map(
          async (header) => (await keyward.verify(await signer.sign({}, { kid: undefined, ...header }))).allow,
        ),
      );
    expect(await allowed(second, second)).toEqual(Array(6).fill(true));
    expect([...(await allowed(first, second)), ...(await allowed(stranger, stranger))]).toEqual(Array(12).fill(false));
  });

  test.each([
    ["without kids has no overlap", (key) => encode(key, "pem"), "signature_invalid"],
    ["with kids has one", (key) => JSON.stringify({ [key.kid]: encode(key, "pem") }), "allow"],
  ])("a PEM file %s", async (_, content, verdict) => {
    const [old, next] = [createKey(), createKey()];
    const issuer = fileIssuer(content(old));
    const keyward = await startKeyward({ issuers: [issuer] });
    expect(await keyward.verdict(await old.sign())).toBe("allow");
    writeFileSync(issuer.keys.file, content(next));
    const token = await next.sign();
    await expect.poll(() => keyward.verdict(token)).toBe("allow");
    expect(await keyward.verdict(await old.sign())).toBe(verdict);
  });
});

describe("an issuing CA without its root is trusted, and its sibling is not", () => {
  function authorities() {
    const root = createAuthority();
    return [createAuthority(root), createAuthority(root)];
  }

  test("for a key source", async () => {
    const [issuing, sibling] = authorities();
    const provider = await startProvider({ tls: issuing.issue() });
    const ok = async ({ caFile }) =>
      (await inspectConfig({ issuers: [provider.issuer({ keys: { url: provider.jwksUrl, ca_file: caFile } })] })).first
        .ok;
    expect([await ok(issuing), await ok(sibling)]).toEqual([true, false]);
  });

  test("for clients' certificates, by the client library, and by the commands", async () => {
    const [issuing, sibling] = authorities();
    const [own, caller, stranger] = [issuing.issue(), issuing.issue(), sibling.issue()];
    const tls = { cert: own.certFile, key: own.keyFile, client_ca: issuing.caFile };
    const { url } = await startKeyward({ tls, issuers: [fileIssuer([rsa.jwk])] });
    const verdict = async (ca, { cert, key }) =>
      (await clientOf(url, { tls: { ca, cert, key } }).verify(await rsa.sign())).allow;
    const keys = async (caFile, { certFile, keyFile }) =>
      (await runCli(["keys", "--server", url, "--ca-file", caFile, "--client-cert", certFile, "--client-key", keyFile]))
        .code;
    expect(await verdict(issuing.ca, caller)).toBe(true);
    expect([
      await keys(issuing.caFile, caller),
      await keys(issuing.caFile, stranger),
      await keys(sibling.caFile, caller),
    ]).toEqual([0, 1, 1]);
  });

  test.skipIf(!hasRedis)("for Redis", async () => {
    const [issuing, sibling] = authorities();
    const redis = await startRedis({
      tls: { ...issuing.issue(), caFile: issuing.caFile },
      settings: ["tls-auth-clients no"],
    });
    const url = `rediss://127.0.0.1:${redis.tlsPort}`;
    await createStore({ url, ca_file: issuing.caFile });
    await expect(createStore({ url, ca_file: sibling.caFile })).rejects.toThrow("UNABLE_TO");
  });
});

describe("keys.headers", () => {
  const SECRET = "a-secret-for-the-key-endpoint";
  const headers = { "Api-Key": "${KEY}" };
  const env = { KEY: SECRET };

  test("are sent for discovery and keys, tried by check, and never shown", async () => {
    const provider = await startProvider();
    provider.behave = (request, response, normally) =>
      request.headers["api-key"] === SECRET ? normally() : failWith(401)(request, response);
    const keyward = await startKeyward(
      { log: { level: "debug" }, issuers: [provider.issuer({ keys: { discovery: provider.discoveryUrl, headers } })] },
      { env },
    );
    expect(await keyward.verdict(await provider.key.sign())).toBe("allow");
    const check = (KEY) => runCli(["check", "-c", keyward.file, "--json"], { env: { KEY } });
    const [good, bad] = [await check(SECRET), await check("wrong")];
    expect([good.code, JSON.parse(good.stdout).issuers[0].headers]).toEqual([0, ["api-key"]]);
    expect(bad).toMatchObject({ code: 1, stdout: expect.stringContaining("keys.headers") });
    expect(good.stdout + keyward.output()).not.toContain(SECRET);
  });

  test.each([
    ["a redirect", (to) => failWith(302, { location: to }), "url"],
    [
      "a discovery document",
      (to) => (_request, response) => response.end(JSON.stringify({ issuer: ISSUER, jwks_uri: to })),
      "discovery",
    ],
  ])("do not follow %s to another origin", async (_, behave, kind) => {
    const [first, other] = [await startProvider(), await startProvider()];
    first.behave = behave(other.jwksUrl);
    const { report } = await inspectConfig(
      { issuers: [first.issuer({ keys: { [kind]: first.jwksUrl, headers } })] },
      { env },
    );
    expect([report.ok, ...[first, other].map(({ requests }) => requests[0].headers["api-key"])]).toEqual([
      true,
      SECRET,
      undefined,
    ]);
  });

  test.each([
    [{ headers: { Host: "a" } }, "headers.Host: is set by Keyward itself"],
    [{ headers: { [`api-key ${SECRET}`]: "" } }, "headers: has a key that is not a header name"],
    [{ headers: { a: `${SECRET}\r\nb: c` } }, "headers.a: must be printable ASCII on one line"],
    [{ headers: { a: "1", A: "2" } }, "headers.A: is named twice"],
    [{ headers: { Authorization: "a" }, bearer_token_file: "keyward.yaml" }, "contradicts bearer_token_file"],
    [{ headers: { a: "1" }, file: "keyward.yaml" }, "headers: goes only with discovery or url"],
  ])("%j is refused", async (keys, error) => {
    const errors = await errorsOf(loadWritten({ issuers: [{ name: "a", issuer: ISSUER, audience: "a", keys }] }));
    expect(errors).toEqual([expect.stringContaining(error)]);
    expect(errors.join()).not.toContain(SECRET);
  });
});
