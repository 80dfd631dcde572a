import fc from "fast-check";
import { createLocalJWKSet, jwtVerify } from "jose";
import { expect, test } from "vitest";
import { createTokenCache } from "../../dist/src/decision/token-cache.js";
import { AUDIENCE, createKey, forge, ISSUER, nowSeconds, tamper } from "../support/tokens.js";
import { createWorld } from "../support/world.js";

const rsa = createKey({ alg: "RS256" });
const keys = [
  rsa,
  createKey({ alg: "PS384", pair: rsa.pair }),
  ...["ES256", "ES384", "ES512", "EdDSA"].map((alg) => createKey({ alg })),
];
const now = nowSeconds();
const BASE64URL = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const mostly = (usual, other) => fc.oneof({ weight: 6, arbitrary: usual }, { weight: 1, arbitrary: other });

test("Keyward agrees with jose on generated tokens", async () => {
  const world = await createWorld({ keys });
  world.nowMs = now * 1000;
  const keySet = createLocalJWKSet({ keys: keys.map((key) => key.jwk) });
  const options = {
    issuer: ISSUER,
    audience: AUDIENCE,
    clockTolerance: 60,
    currentDate: new Date(world.nowMs),
    requiredClaims: ["exp", "sub"],
  };
  const odd = fc.constantFrom(undefined, "soon", true, [], {});
  const time = (usual) =>
    mostly(
      fc.constantFrom(...usual).map((offset) => now + offset),
      fc.oneof(odd, fc.constantFrom(now - 61, now - 60, now + 61)),
    );
  const claims = fc.record({
    iss: mostly(fc.constant(ISSUER), fc.oneof(fc.string(), odd)),
    aud: mostly(fc.constantFrom(AUDIENCE, ["x", AUDIENCE]), fc.oneof(fc.string(), fc.array(fc.string()), odd)),
    sub: mostly(fc.string({ minLength: 1, unit: "grapheme" }), fc.constant(undefined)),
    exp: time([-59, 0, 3600]),
    nbf: time([-3600, 0, 60]),
    extra: fc.jsonValue(),
  });
  const signer = mostly(
    fc.constantFrom(...keys),
    fc.constantFrom(createKey(), createKey({ kid: keys[2].kid }), createKey({ kid: rsa.kid })),
  );
  const seen = { true: 0, false: 0 };
  await fc.assert(
    fc.asyncProperty(signer, claims, mostly(fc.constant(false), fc.constant(true)), async (key, payload, damaged) => {
      const signed = await key.sign({ ...payload, iat: now });
      const token = damaged ? tamper(signed) : signed;
      const accepted = await jwtVerify(token, keySet, options).then(
        () => true,
        () => false,
      );
      expect(world.decide({ token }).allow).toBe(accepted);
      seen[String(accepted)]++;
    }),
    { numRuns: 600 },
  );
  expect(Math.min(seen.true, seen.false)).toBeGreaterThan(100);
});

test("no change to a token's bytes verifies, even with the original in the cache", async () => {
  const world = await createWorld({ keys });
  const tokens = await Promise.all(keys.map((key) => key.sign()));
  expect([...tokens, ...tokens].filter((token) => world.verdict(token) !== "allow")).toEqual([]);
  const text = fc.string({ unit: fc.constantFrom(...`${BASE64URL}.=+/ \n\0éŁ`), maxLength: 2 });
  fc.assert(
    fc.property(fc.constantFrom(...tokens), fc.nat(), fc.nat(2), text, (token, place, cut, inserted) => {
      const at = place % (token.length + 1);
      const changed = token.slice(0, at) + inserted + token.slice(at + cut);
      fc.pre(changed.trim() !== token);
      expect(world.verdict(changed)).not.toBe("allow");
    }),
    { numRuns: 2500 },
  );
});

test("no second spelling of a signature verifies", async () => {
  const world = await createWorld({ keys });
  let sameBytes = 0;
  for (const key of keys) {
    const token = await key.sign();
    const bytesOf = (text) => Buffer.from(text.split(".")[2], "base64url");
    const standard = token.replaceAll("-", "+").replaceAll("_", "/");
    const spellings = [
      ...[...BASE64URL].map((last) => token.slice(0, -1) + last),
      standard,
      `${token}=`,
      `${token}==`,
      `${token}A`,
    ];
    for (const spelling of spellings.filter((text) => text !== token)) {
      if (bytesOf(spelling).equals(bytesOf(token))) sameBytes++;
      expect(world.verdict(spelling)).not.toBe("allow");
    }
  }
  expect(sameBytes).toBeGreaterThan(50);
});

test("an RSA-PSS signature does not verify without its leading zero", async () => {
  const world = await createWorld({ keys });
  let parts;
  for (let tries = 0; tries < 5000 && !parts?.[2].match(/^A[A-P]/); tries++) parts = (await keys[1].sign()).split(".");
  const signature = Buffer.from(parts[2], "base64url");
  expect([signature[0], world.verdict(parts.join("."))]).toEqual([0, "allow"]);
  expect(world.verdict(`${parts[0]}.${parts[1]}.${signature.subarray(1).toString("base64url")}`)).toBe(
    "signature_invalid",
  );
});

test("no input throws, and none that was not signed is verified", async () => {
  const worlds = [
    await createWorld({ keys }),
    await createWorld({
      keys,
      issuer: { allow_missing_kid: true },
      dev: { allow_unverified: true, hs256_secret: "s" },
    }),
  ];
  const anyOf = (names) =>
    fc.dictionary(fc.constantFrom(...names, "__proto__"), fc.jsonValue({ maxDepth: 2 }), { maxKeys: 3 });
  const forged = fc
    .tuple(
      fc.constantFrom(...keys, { alg: "ES256", kid: "unknown" }),
      anyOf(["alg", "kid", "typ", "crit", "x5t"]),
      anyOf(["iss", "aud", "sub", "exp", "nbf", "iat", "jti", "scope", "scp", "roles", "tid"]),
      fc.uint8Array({ maxLength: 300 }),
    )
    .map(([{ alg, kid }, header, claims, signature]) =>
      forge({ alg, kid, ...header }, claims, Buffer.from(signature).toString("base64url")),
    );
  fc.assert(
    fc.property(fc.constantFrom(...worlds), fc.oneof(fc.string({ unit: "binary" }), forged, forged), (world, token) => {
      expect(world.decide({ token }, world.cache).verified).toBe(false);
    }),
    { numRuns: 3000 },
  );
});

test("the cache never changes a decision, over any history", async () => {
  const pool = ["a", "a", "b", "c"].map((kid) => createKey({ kid }));
  // The same material again, under another kid and for another algorithm: the table goes by the material.
  const twins = [
    createKey({ kid: "b", pair: rsa.pair, alg: "RS256" }),
    createKey({ kid: "b", pair: rsa.pair, alg: "PS256" }),
  ];
  const listable = [...pool, ...twins, createKey({ kid: "d", pair: pool[0].pair })];
  const claims = [
    { jti: "j-1", scope: "read", exp: now + 500 },
    { sub: "user-2", nbf: now + 200, exp: now + 9000 },
    { sub: undefined },
  ];
  const signed = await Promise.all([
    ...pool.flatMap((key) => [...claims.map((each) => key.sign(each)), key.sign({}, { kid: undefined })]),
    ...twins.map((key) => key.sign()),
    pool[0].sign({ iss: "https://other.example" }),
  ]);
  const tokens = [...signed, tamper(signed[0])];
  const requirements = [
    undefined,
    { scopes: { all: ["read"] } },
    { allowAnonymous: true },
    { verified: true },
    { audience: "billing" },
  ];
  const toggle = (set, value) => set.delete(value) || set.add(value);
  const issuer = { allow_missing_kid: true, refresh: { retired_overlap: "100s", max_stale: "500s" } };
  const others = [{ name: "other", issuer: "https://other.example", audience: AUDIENCE }];
  const event = fc.oneof(
    fc
      .tuple(fc.subarray(listable, { minLength: 1 }), fc.constantFrom("corp", "corp", "other"))
      .map((listing) => ({ act: (world) => world.publish(...listing) })),
    fc.constantFrom(50, 150, 400).map((seconds) => ({
      act(world) {
        world.nowMs += seconds * 1000;
      },
    })),
    fc.constantFrom(
      { act: (world) => toggle(world.revoked.keys, "a") },
      { act: (world) => toggle(world.revoked.tokens, "j-1") },
      { act: (world) => world.revoked.subjects.delete("user-2") || world.revoked.subjects.set("user-2", world.nowMs) },
    ),
    fc
      .constantFrom(
        {},
        { audience: "billing" },
        { algorithms: ["RS256"] },
        { claims: { subject: "jti" } },
        { typ: "a" },
      )
      .map((reload) => ({ reload })),
  );
  const reasons = new Set();
  let hits = 0;
  await fc.assert(
    fc.asyncProperty(
      fc.array(event, { minLength: 4, maxLength: 10 }),
      fc.boolean(),
      fc.record({ tokens: fc.constantFrom(3, 12, 1000), hotBytes: fc.constantFrom(1, 5000, 1e6) }),
      async (history, dev, sizes) => {
        const worldWith = (rules) =>
          createWorld({ issuer: { ...issuer, ...rules }, others, dev: { allow_unverified: dev } });
        let world = await worldWith({});
        world.nowMs = now * 1000;
        world.publish([pool[0], twins[0]]);
        let cache = createTokenCache(sizes);
        for (const [step, { act, reload }] of history.entries()) {
          for (const [index, token] of tokens.entries()) {
            const request = { token, require: requirements[(step + index) % requirements.length] };
            const plain = world.decide(request);
            // As a new token, from the table, and from the hot part, or from wherever it is by now.
            for (let time = 0; time <= index % 3; time++) expect(world.decide(request, cache)).toEqual(plain);
            reasons.add(plain.reason);
          }
          act?.(world);
          if (!reload) continue;
          const next = await worldWith(reload);
          for (const entry of world.snapshots) next.snapshots.set(...entry);
          world = Object.assign(next, { nowMs: world.nowMs });
          cache = createTokenCache({ ...sizes, previous: cache });
        }
        hits += cache.stats.hits;
        expect(cache.bytes()).toBeLessThanOrEqual(sizes.hotBytes + 40 * sizes.tokens);
      },
    ),
    { numRuns: 80 },
  );
  expect(hits).toBeGreaterThan(500);
  expect([...reasons]).toEqual(
    expect.arrayContaining([
      undefined,
      "key_revoked",
      "token_revoked",
      "token_expired",
      "token_not_yet_valid",
      "signature_invalid",
      "jwks_unreachable",
      "insufficient_permissions",
      "algorithm_mismatch",
      "token_audience_mismatch",
    ]),
  );
});
