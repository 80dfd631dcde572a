import { readFileSync } from "node:fs";
import { authenticate, createGetJWKS } from "@japikey/authenticate";
import { decodeJwt, decodeProtectedHeader } from "jose";
import { version as uuidVersion } from "uuid";
import { beforeAll, expect, test } from "vitest";
import { createMint } from "../../dist/src/admin/mint.js";
import { answerOf, NOT_FOUND, openTestStore, routeOf, startAdmin, UNKNOWN_KID } from "../support/admin.js";
import { freezeTime } from "../support/frozen-time.js";
import { freePort } from "../support/servers.js";
import { apiKeyRecord } from "../support/store-contract.js";
import { createKey, nowSeconds, tamper } from "../support/tokens.js";

let keyward;
let base;
beforeAll(async () => {
  const listen = `127.0.0.1:${await freePort()}`;
  base = `http://${listen}/keys`;
  keyward = await startAdmin({
    listen,
    public_listen: "127.0.0.1:0",
    api_keys: { issuer: `${base}/`, audience: "orders", base_path: "/keys/", max_age: "-5s" },
    dev: { allow_unverified: true },
  });
});

const route = (kid, url = keyward.url) => answerOf(url + routeOf(kid, "/keys"));

test("a key is a JAPIKey, whose own claims the caller cannot override", async () => {
  const mine = { sub: "admin", aud: "other", exp: 9e9, iat: 1, ver: "v9", iss: "https://other.example", plan: "gold" };
  const { kid, token, apiKey } = await keyward.createApiKey({
    name: "CI",
    scopes: ["read", "write"],
    claimsJson: JSON.stringify(mine),
    expiresAt: "2099-01-01T00:00:00.900Z",
  });
  expect(uuidVersion(kid)).toBe(7);
  expect(decodeProtectedHeader(token)).toEqual({ alg: "RS256", kid });
  expect(decodeJwt(token)).toEqual({
    sub: "user-1",
    aud: "orders",
    exp: Date.UTC(2099, 0) / 1000,
    iat: expect.closeTo(nowSeconds(), -2),
    ver: "japikey-v1",
    iss: `${base}/${kid}`,
    scope: "read write",
    plan: "gold",
  });
  expect(apiKey).toMatchObject({ kid, name: "CI", scopes: ["read", "write"], expiresAt: "2099-01-01T00:00:00Z" });
  expect(await keyward.must("GetApiKey", { kid })).toEqual({ apiKey });
  expect(await keyward.verify(token, { scopes: { all: ["write"] } })).toMatchObject({
    allow: true,
    verified: true,
    principal: { subject: "user-1", issuer: "api-keys", kid },
  });
  expect(await keyward.verdict(token, { scopes: { all: ["delete"] } })).toBe("insufficient_permissions");
});

test("the store holds the public key, and nothing of the token or its claims", async () => {
  const { kid, token } = await keyward.createApiKey({ claimsJson: '{"plan":"platinum"}' });
  const { key } = await keyward.rpc("GetKeyForKid", { kid });
  const stored = ["", "-wal"].map((suffix) => readFileSync(keyward.storePath + suffix, "latin1")).join("");
  expect(stored).toContain(key.n);
  for (const secret of [...token.split("."), "platinum", "PRIVATE"]) expect(stored).not.toContain(secret);
});

test("the route gives one key with exactly four members, on both listeners", async () => {
  const { kid } = await keyward.createApiKey();
  const { key, issuer } = await keyward.rpc("GetKeyForKid", { kid });
  expect([issuer, Buffer.from(key.n, "base64url").length]).toEqual(["api-keys", 256]);
  for (const url of [keyward.url, keyward.publicUrl]) {
    expect(await route(kid, url)).toMatchObject({
      status: 200,
      headers: { "content-type": "application/json", "cache-control": "max-age=0" },
      body: `{"keys":[{"kty":"RSA","kid":"${kid}","n":"${key.n}","e":"AQAB"}]}`,
    });
  }
});

test("a revoked key stops at once, also in dev mode, and looks the same as an unknown or malformed one", async () => {
  const [{ kid, token }, other] = await Promise.all([keyward.createApiKey(), keyward.createApiKey()]);
  expect(await keyward.verdict(token)).toBe("allow");
  const revoked = await keyward.must("RevokeApiKey", { kid });
  expect(await keyward.verdict(token)).toBe("kid_not_found");
  expect(await keyward.verdict(other.token)).toBe("allow");
  expect(revoked.apiKey.revoked).toBe(true);
  expect(await keyward.must("RevokeApiKey", { kid })).toEqual(revoked);

  const answer = await route(kid);
  expect(answer).toMatchObject({ status: 404, body: NOT_FOUND });
  for (const wrong of [UNKNOWN_KID, "a%20b", "a/b", "k".repeat(129), ""]) expect(await route(wrong)).toEqual(answer);
  expect(await keyward.rpc("GetKeyForKid", { kid })).toEqual(await keyward.rpc("GetKeyForKid", { kid: UNKNOWN_KID }));
  expect(await keyward.rpc("GetKeyForKid", { kid })).toMatchObject({ code: "not_found" });
  expect(keyward.logs("api_key_route_failed")).toEqual([]);
});

test("a token that only claims to be an API key is denied, also in dev mode", async () => {
  const { kid, token } = await keyward.createApiKey();
  const own = createKey({ alg: "RS256", kid });
  const claims = decodeJwt(token);
  expect(await keyward.verdict(tamper(token))).toBe("signature_invalid");
  expect(await keyward.verdict(await own.sign(claims))).toBe("signature_invalid");
  expect(await keyward.verdict(await own.sign(claims, { kid: UNKNOWN_KID }))).toBe("token_issuer_mismatch");
  const unknown = await own.sign({ ...claims, iss: `${base}/${UNKNOWN_KID}` }, { kid: UNKNOWN_KID });
  expect(await keyward.verdict(unknown)).toBe("kid_not_found");
});

test("a key expires without any skew", async () => {
  const time = freezeTime();
  const keyward = await startAdmin({}, time.options);
  const { token } = await keyward.createApiKey({ expiresAt: new Date(time.now() + 4000).toISOString() });
  time.advance(4000);
  await expect.poll(() => keyward.verdict(token)).toBe("token_expired");
});

test("@japikey/authenticate accepts a key through the route, and refuses it once it is revoked", async () => {
  const { kid, token } = await keyward.createApiKey({ subject: "user-2" });
  const baseIssuer = new URL(base);
  const check = () => authenticate(token, { baseIssuer, getJWKS: createGetJWKS(baseIssuer) });
  expect(await check()).toMatchObject({ sub: "user-2" });
  await keyward.must("RevokeApiKey", { kid });
  await expect(check()).rejects.toThrow("Failed to verify token");
});

test("revoking a subject stops its keys so far, and neither later ones nor another's", async () => {
  const [old, other] = await Promise.all(["user-3", "user-4"].map((subject) => keyward.createApiKey({ subject })));
  expect(await keyward.verdict(old.token)).toBe("allow");
  const { revocation } = await keyward.must("RevokeSubject", { issuer: "api-keys", subject: "user-3" });
  const later = await keyward.createApiKey({ subject: "user-3" });
  const verdicts = () => Promise.all([old, other, later].map(({ token }) => keyward.verdict(token)));
  expect(await verdicts()).toEqual(["kid_not_found", "allow", "allow"]);
  expect(await route(old.kid)).toMatchObject({ status: 404 });
  expect((await keyward.must("GetApiKey", { kid: old.kid })).apiKey.revokedAt).toBe(revocation.revokedAt);

  await keyward.must("RevokeApiKey", { kid: later.kid });
  await keyward.must("DeleteRevocation", { id: revocation.id });
  expect(await verdicts()).toEqual(["allow", "allow", "kid_not_found"]);
});

test("revoking a subject also covers a key that a replica with a faster clock made", async () => {
  const record = apiKeyRecord({ subject: "user-5", createdAtMs: Date.now() + 600_000 });
  await (await openTestStore(keyward.storePath)).putApiKeys([record]);
  await keyward.must("RevokeSubject", { issuer: "api-keys", subject: "user-5" });
  expect(await keyward.must("GetApiKey", { kid: record.kid })).toMatchObject({ apiKey: { revoked: true } });
  expect(await keyward.verdict((await keyward.createApiKey({ subject: "user-5" })).token)).toBe("allow");
});

test("lists come newest first, in pages of at most 100", async () => {
  const records = Array.from({ length: 200 }, () => apiKeyRecord({ subject: "user-6" }));
  await (await openTestStore(keyward.storePath)).putApiKeys(records);
  const first = await keyward.must("ListApiKeys", { subject: "user-6", pageSize: 5000 });
  const second = await keyward.must("ListApiKeys", { subject: "user-6", pageToken: first.nextPageToken });
  expect([first.apiKeys.length, second.nextPageToken]).toEqual([100, undefined]);
  expect([...first.apiKeys, ...second.apiKeys].map(({ kid }) => kid)).toEqual(records.map(({ kid }) => kid).reverse());
  expect((await keyward.must("ListApiKeys", { pageSize: 3 })).apiKeys).toHaveLength(3);
});

test("a stored key that is not usable is denied, and is a logged 500 on the route", async () => {
  const record = apiKeyRecord();
  await (await openTestStore(keyward.storePath)).putApiKeys([record]);
  expect(await route(record.kid)).toMatchObject({ status: 500, headers: { "cache-control": "no-store" } });
  await expect.poll(() => keyward.logs("api_key_route_failed")).toMatchObject([{ status: 500 }]);
  expect(await keyward.rpc("GetKeyForKid", { kid: record.kid })).toMatchObject({ code: "not_found" });
});

test("key pairs are fresh, and are made off the main thread", async () => {
  const mint = createMint({ issuer: base, audiences: ["orders", "billing"] });
  const grant = { kid: UNKNOWN_KID, subject: "user-1", scopes: [], claims: {}, issuedAtMs: 0, expiresAtMs: 1000 };
  const before = performance.eventLoopUtilization();
  const made = await Promise.all([mint(grant), mint(grant), mint(grant)]);
  expect(performance.eventLoopUtilization(before).idle).toBeGreaterThan(
    performance.eventLoopUtilization(before).active,
  );
  expect(new Set(made.map(({ n }) => n)).size).toBe(3);
  expect(decodeJwt(made[0].token).aud).toEqual(["orders", "billing"]);
});
