import { createHmac } from "node:crypto";
import { describe, expect, test } from "vitest";
import { ALGORITHM_NAMES } from "../../dist/src/token/algorithms.js";
import { sodiumVerifies } from "../../dist/src/token/ed25519.js";
import { parseToken } from "../../dist/src/token/parse.js";
import { startKeyward } from "../support/keyward.js";
import { startProvider } from "../support/provider.js";
import { claimsWith, createKey, forge, ISSUER, nowSeconds, tamper } from "../support/tokens.js";
import { createWorld } from "../support/world.js";

const key = createKey();
const rsa = createKey({ alg: "RS256" });
const withoutAlg = ({ jwk: { alg: _, ...jwk } }) => ({ jwk });

test.each(ALGORITHM_NAMES)("%s verifies, and not with a flipped bit", async (alg) => {
  const signer = createKey({ alg, pair: /^[RP]S/.test(alg) ? rsa.pair : undefined });
  const world = await createWorld({ keys: [signer] });
  const token = await signer.sign();
  expect([world.verdict(token), world.verdict(tamper(token))]).toEqual(["allow", "signature_invalid"]);
});

test("the principal and the payload are passed on as they were signed", async () => {
  const claims = claimsWith({ scope: "a  b", roles: ["r"], permissions: ["p", 7, null], tid: "t-1" });
  const payload = `${JSON.stringify(claims, null, 1).slice(0, -1)}, "big": 12345678901234567890 }`;
  const decision = (await createWorld({ keys: [key] })).decide({ token: await key.sign(payload) });
  expect(decision.claimsJson).toBe(payload);
  expect(decision.principal).toEqual({
    subject: "user-1",
    issuer: "corp",
    iss: ISSUER,
    tenant: "t-1",
    scopes: ["a", "b"],
    roles: ["r"],
    permissions: ["p", "7"],
    expiresAtMs: claims.exp * 1000,
    kid: key.kid,
  });
});

test.each(["Bearer %", "bEARER \t %", " \n%\r\n", "  Bearer % "])("the token may be written as %j", async (form) => {
  expect((await createWorld({ keys: [key] })).verdict(form.replace("%", await key.sign()))).toBe("allow");
});

describe("format", () => {
  const segment = (text) => Buffer.from(text, "latin1").toString("base64url");
  const header = segment(JSON.stringify({ alg: "ES256", kid: key.kid }));
  test.each([
    ["two segments", "a.b"],
    ["a JWE", "aa.bb.cc.dd.ee"],
    ["padding", `${forge({ alg: "ES256", kid: key.kid })}==`],
    ["another scheme", `Basic ${forge({ alg: "ES256", kid: key.kid })}`],
    ["a header that is an array", `${segment("[]")}.${segment("{}")}.AAAA`],
    ["a payload that is null", `${header}.${segment("null")}.AAAA`],
    ["a payload that is not UTF-8", `${header}.${segment('{"a":"\xff"}')}.AAAA`],
    ["no kid", forge({ alg: "ES256" })],
    ["a kid that is an object", forge({ alg: "ES256", kid: {} })],
    ["crit", forge({ alg: "ES256", kid: key.kid, crit: ["b64"], b64: false })],
    ["an empty crit", forge({ alg: "ES256", kid: key.kid, crit: [] })],
  ])("%s is malformed", async (_, token) => {
    expect((await createWorld({ keys: [key] })).verdict(token)).toBe("token_malformed");
  });

  test("the limit is 32 KiB", async () => {
    const world = await createWorld({ keys: [key] });
    const tokens = await Promise.all(
      Array.from({ length: 200 }, (_, more) => key.sign({ pad: "x".repeat(24_250 + more) })),
    );
    const fitting = tokens.filter((token) => token.length <= 32_768);
    expect(world.verdict(fitting.at(-1))).toBe("allow");
    expect(world.verdict(tokens[fitting.length])).toBe("token_malformed");
  });
});

describe("keys", () => {
  test.each(["none", "None", "HS256", "es256", "ES256K", "constructor", undefined, ["ES256"]])(
    "alg %j is refused",
    async (alg) => {
      expect((await createWorld({ keys: [key] })).verdict(forge({ alg, kid: key.kid }))).toBe("algorithm_mismatch");
    },
  );

  test("the issuer's algorithm list, the key's own alg, and its type and curve all bind", async () => {
    const pss = await createKey({ alg: "PS256", kid: rsa.kid, pair: rsa.pair }).sign();
    expect((await createWorld({ keys: [withoutAlg(rsa)] })).verdict(pss)).toBe("allow");
    expect((await createWorld({ keys: [withoutAlg(rsa)], issuer: { algorithms: ["RS256"] } })).verdict(pss)).toBe(
      "algorithm_mismatch",
    );
    expect((await createWorld({ keys: [rsa] })).verdict(pss)).toBe("algorithm_mismatch");
    const world = await createWorld({ keys: [withoutAlg(key)], dev: { allow_unverified: true } });
    for (const alg of ["RS256", "ES384", "EdDSA"])
      expect(world.verdict(forge({ alg, kid: key.kid }))).toBe("algorithm_mismatch");
  });

  test("a key that the header brings is never used", async () => {
    const intruder = createKey({ kid: key.kid });
    const token = await intruder.sign({}, { jwk: intruder.jwk, jku: "https://intruder.example/jwks" });
    expect((await createWorld({ keys: [key] })).verdict(token)).toBe("signature_invalid");
  });

  test("one issuer's key never verifies another's token", async () => {
    const theirs = createKey();
    const world = await createWorld({
      keys: [key],
      others: [{ name: "other", issuer: "https://other.example", audience: "orders" }],
    });
    world.publish([theirs], "other");
    expect(world.verdict(await theirs.sign({ iss: "https://other.example" }))).toBe("allow");
    expect(world.verdict(await theirs.sign())).toBe("kid_not_found");
  });

  test("an issuer that only publishes verifies nothing", async () => {
    const world = await createWorld({ keys: [key], issuer: { publish_only: true } });
    expect(world.verdict(await key.sign())).toBe("token_issuer_mismatch");
  });

  test("an unknown kid is a 401 only while the last refresh succeeded and is younger than two intervals", async () => {
    const token = await createKey().sign({ exp: nowSeconds() + 86_400 });
    for (const [mode, unsure] of [
      ["unavailable", "jwks_unreachable"],
      ["reject", "kid_not_found"],
    ]) {
      const world = await createWorld({ keys: [key], on_keys_unavailable: mode });
      world.nowMs += 30 * 60_000 - 1;
      expect(world.verdict(token)).toBe("kid_not_found");
      world.nowMs += 1;
      expect(world.verdict(token)).toBe(unsure);
    }
  });
});

describe("claims", () => {
  const now = nowSeconds();
  test.each([
    [{ exp: now - 59 }, "allow"],
    [{ exp: now - 60 }, "token_expired"],
    [{ nbf: now + 60 }, "allow"],
    [{ nbf: now + 61 }, "token_not_yet_valid"],
    [{ iat: now + 60 }, "allow"],
    [{ iat: now + 61 }, "token_not_yet_valid"],
    [{ iat: undefined }, "allow"],
    [{ exp: undefined }, "missing_claim"],
    [{ exp: String(now + 60) }, "token_malformed"],
    [{ nbf: "tomorrow" }, "token_malformed"],
    [{ aud: ["billing", "orders"] }, "allow"],
    [{ aud: "orders-admin" }, "token_audience_mismatch"],
    [{ aud: [] }, "token_audience_mismatch"],
    [{ aud: undefined }, "token_audience_mismatch"],
    [{ iss: `${ISSUER}/` }, "token_issuer_mismatch"],
    [{ iss: [ISSUER] }, "token_issuer_mismatch"],
    [{ sub: "" }, "missing_claim"],
    [{ sub: { id: 1 } }, "missing_claim"],
    [{ sub: "\ud800" }, "missing_claim"],
  ])("%j gives %s", async (claims, verdict) => {
    const world = await createWorld({ keys: [key] });
    world.nowMs = now * 1000;
    expect(world.verdict(await key.sign(claims))).toBe(verdict);
  });

  test("an exp that overflows to infinity is not for ever", async () => {
    const payload = JSON.stringify(claimsWith({ exp: 0 })).replace('"exp":0', '"exp":1e999');
    expect((await createWorld({ keys: [key] })).verdict(await key.sign(payload))).toBe("token_malformed");
  });

  test("typ is required once it is set", async () => {
    const world = await createWorld({ keys: [key], issuer: { typ: "at+jwt" } });
    const verdicts = await Promise.all(
      ["at+jwt", "JWT", undefined].map(async (typ) => world.verdict(await key.sign({}, { typ }))),
    );
    expect(verdicts).toEqual(["allow", "token_type_mismatch", "token_type_mismatch"]);
  });
});

describe("dev mode", () => {
  const hs256 = (secret, claims) => {
    const signed = forge({ alg: "HS256" }, claims, "");
    return signed + createHmac("sha256", secret).update(signed.slice(0, -1)).digest("base64url");
  };

  test("decode-only still checks algorithm, issuer, audience and time", async () => {
    const world = await createWorld({ dev: { allow_unverified: true }, issuer: { algorithms: ["ES256"] } });
    const verdict = (claims, alg = "ES256") => world.verdict(forge({ alg, kid: "any" }, claims));
    expect([
      verdict({}),
      verdict({}, "RS256"),
      verdict({ iss: "x" }),
      verdict({ aud: "x" }),
      verdict({ exp: 1 }),
    ]).toEqual(["allow", "algorithm_mismatch", "token_issuer_mismatch", "token_audience_mismatch", "token_expired"]);
  });

  test("only missing keys fall through: not a revoked or expired key, nor a revoked token", async () => {
    const world = await createWorld({
      keys: [key],
      dev: { allow_unverified: true },
      issuer: { refresh: { retired_overlap: "0s" } },
    });
    world.publish([rsa]);
    world.revoked.keys.add("revoked");
    world.revoked.tokens.add("j-1");
    expect(world.verdict(await key.sign())).toBe("token_expired");
    expect(world.verdict(forge({ alg: "ES256", kid: "revoked" }))).toBe("key_revoked");
    expect(world.verdict(forge({ alg: "ES256", kid: "unknown" }, { jti: "j-1" }))).toBe("token_revoked");
  });

  test("HS256 works only against the dev secret, and counts as unverified", async () => {
    const world = await createWorld({ keys: [key], dev: { hs256_secret: "secret" } });
    expect(world.decide({ token: hs256("secret") })).toMatchObject({
      allow: true,
      verified: false,
      authSource: "jwt_unverified",
      warnings: ["auth_not_verified", "dev_mode"],
    });
    expect(world.verdict(hs256("other"))).toBe("signature_invalid");
    expect(world.verdict(hs256("secret", { exp: 1 }))).toBe("token_expired");
    expect(world.verdict(hs256("secret"), { verified: true })).toBe("auth_not_verified");
    expect(world.verdict(await createKey().sign())).toBe("kid_not_found");
  });
});

test("no token is allowed before the revocations are loaded", async () => {
  const world = await createWorld({ keys: [key] });
  world.revocationCache.loaded = false;
  expect(world.verdict(await key.sign())).toBe("store_unavailable");
});

test("Ed25519 is checked by libsodium, and by OpenSSL where that is not installed", async () => {
  const signer = createKey({ alg: "EdDSA" });
  const token = await signer.sign();
  const { signedText, signature } = parseToken(token);
  expect(sodiumVerifies(Buffer.from(signedText), signature, signer.pair.publicKey)).toBe(true);
  const provider = await startProvider({ keys: [signer] });
  const keyward = await startKeyward({ issuers: [provider.issuer()] }, { nodeArgs: ["--no-addons"] });
  expect([await keyward.verdict(token), await keyward.verdict(tamper(token))]).toEqual(["allow", "signature_invalid"]);
});
