import { beforeAll, describe, expect, test } from "vitest";
import { createAdmin } from "../../dist/src/admin/admin.js";
import { MAX_REVOCATIONS } from "../../dist/src/admin/revocations.js";
import { EMPTY_SNAPSHOT } from "../../dist/src/keys/snapshot.js";
import { createRevocationCache } from "../../dist/src/store/revocation-cache.js";
import { adminConfig, inAnHour, openTestStore, routeOf, startAdmin } from "../support/admin.js";
import { defer } from "../support/cleanup.js";
import { createTestClock } from "../support/clock.js";
import { watchKeys } from "../support/grpc.js";
import { startKeyward } from "../support/keyward.js";
import { failWith, startProvider } from "../support/provider.js";
import { revocation } from "../support/store-contract.js";
import { createKey, nowSeconds } from "../support/tokens.js";

const PARTNER = "https://partner.example";

describe.each([
  ["one process, with the token cache and dev mode", { dev: { allow_unverified: true } }],
  ["two workers, without the cache", { workers: 2, cache: false }],
])("%s", (_, settings) => {
  let provider;
  let keyward;
  /** On several connections, so that each worker is asked. */
  const verdicts = async (token) => [...new Set(await Promise.all([1, 2, 3, 4].map(() => keyward.verdict(token))))];
  const published = async () => (await keyward.rpc("GetJwks", { issuer: "corp" })).keys.map(({ kid }) => kid);
  async function addKey() {
    const key = createKey();
    provider.keys = [provider.key, key];
    await keyward.must("RefreshKeys");
    await expect.poll(published).toContain(key.kid);
    return key;
  }
  beforeAll(async () => {
    provider = await startProvider();
    const issuers = [provider.issuer(), provider.issuer({ name: "partner", issuer: PARTNER })];
    keyward = await startAdmin({ issuers, publish: "corp", ...settings });
  });

  test("a revoked key stops at once, leaves the JWKS and reaches WatchKeys, until its entry is deleted", async () => {
    const key = await addKey();
    const token = await key.sign();
    const watch = watchKeys(keyward.address, "corp");
    await expect.poll(() => watch.messages.at(-1)?.keys.map((held) => held.key.kid)).toContain(key.kid);
    expect(await verdicts(token)).toEqual(["allow"]);

    const { revocation } = await keyward.must("RevokeKey", { issuer: "corp", kid: key.kid });
    expect(await verdicts(token)).toEqual(["key_revoked"]);
    await keyward.must("RefreshKeys");
    expect(await published()).toEqual([provider.key.kid]);
    expect(await (await fetch(`${keyward.url}/.well-known/jwks.json`)).text()).not.toContain(key.kid);
    expect(await keyward.rpc("GetKeyForKid", { issuer: "corp", kid: key.kid })).toMatchObject({ code: "not_found" });
    await expect.poll(watch.changes).toContain(`revoked ${key.kid}`);
    expect(await verdicts(await key.sign({ iss: PARTNER }))).toEqual(["allow"]);

    await keyward.must("DeleteRevocation", { id: revocation.id });
    expect(await verdicts(token)).toEqual(["allow"]);
    await expect.poll(() => watch.changes().at(-1)).toBe(`added ${key.kid}`);
  });

  test("a retired key, and one that is not listed yet, can be revoked", async () => {
    const [retired, future] = [await addKey(), createKey()];
    await keyward.must("RevokeKey", { issuer: "corp", kid: future.kid });
    provider.keys = [provider.key, future];
    await keyward.must("RefreshKeys");
    expect(await verdicts(await retired.sign())).toEqual(["allow"]);
    await keyward.must("RevokeKey", { issuer: "corp", kid: retired.kid });
    for (const key of [retired, future]) expect(await verdicts(await key.sign())).toEqual(["key_revoked"]);
  });

  test("the very next Verify denies a revoked jti, of that issuer only", async () => {
    for (let round = 0; round < 10; round++) {
      const jti = `jti-${round}`;
      const token = await provider.key.sign({ jti });
      expect(await verdicts(token)).toEqual(["allow"]);
      await keyward.must("RevokeToken", { issuer: "corp", jti, expiresAt: inAnHour() });
      expect(await verdicts(token)).toEqual(["token_revoked"]);
    }
    expect(await verdicts(await provider.key.sign({ jti: "jti-1", iss: PARTNER }))).toEqual(["allow"]);
    expect(await verdicts(await provider.key.sign())).toEqual(["allow"]);
  });

  test("a token that has expired, but is within the skew, can be revoked", async () => {
    const exp = nowSeconds() - 5;
    const token = await provider.key.sign({ jti: 42, exp });
    expect(await verdicts(token)).toEqual(["allow"]);
    await keyward.must("RevokeToken", { issuer: "corp", jti: "42", expiresAt: new Date(exp * 1000).toISOString() });
    expect(await verdicts(token)).toEqual(["token_revoked"]);
  });

  test("a subject's entry covers tokens without iat, and those issued up to the skew after it", async () => {
    const sign = (iat, sub = "user-2") => provider.key.sign({ sub, iat });
    const cached = await sign(nowSeconds());
    expect(await verdicts(cached)).toEqual(["allow"]);
    const { revocation } = await keyward.must("RevokeSubject", { issuer: "corp", subject: "user-2" });
    const edge = Date.parse(revocation.revokedAt) / 1000 + 60;
    for (const token of [cached, await sign(undefined), await sign(edge - 0.01)]) {
      expect(await verdicts(token)).toEqual(["token_revoked"]);
    }
    expect(await verdicts(await sign(nowSeconds(), "User-2"))).toEqual(["allow"]);
    const later = await sign(edge + 0.01);
    await expect.poll(() => verdicts(later)).toEqual(["allow"]);
  });

  test("a new API key works on every worker, and a revoked one on none", async () => {
    const { kid, token } = await keyward.createApiKey();
    expect(await verdicts(token)).toEqual(["allow"]);
    await keyward.must("RevokeApiKey", { kid });
    expect(await verdicts(token)).toEqual(["kid_not_found"]);
  });

  test("RefreshKeys reports a failure, and then gets past the open breaker", async () => {
    provider.behave = failWith(403);
    expect(await keyward.must("RefreshKeys", { issuer: "corp" })).toMatchObject({
      issuers: [{ issuer: "corp", breaker: "BREAKER_STATE_OPEN", lastError: expect.stringContaining("403") }],
    });
    provider.behave = undefined;
    const { issuers } = await keyward.must("RefreshKeys", { issuer: "corp" });
    expect(issuers).toMatchObject([{ status: "HEALTH_STATUS_SERVING" }]);
  });
});

test("a replica without admin obeys the shared file, and one that renames the issuer warns", async () => {
  const provider = await startProvider();
  const writer = await startAdmin({ issuers: [provider.issuer()] });
  const reader = await startKeyward(
    adminConfig({ issuers: [provider.issuer()], admin: undefined, store: { sqlite: writer.storePath } }),
  );
  const [token, apiKey] = await Promise.all([provider.key.sign(), writer.createApiKey()]);
  const verdicts = () => Promise.all([reader.verdict(token), reader.verdict(apiKey.token)]);
  expect(await verdicts()).toEqual(["allow", "allow"]);
  await writer.must("RevokeSubject", { issuer: "corp", subject: "user-1" });
  await writer.must("RevokeApiKey", { kid: apiKey.kid });
  await expect.poll(verdicts).toEqual(["token_revoked", "kid_not_found"]);
  expect(await reader.status(routeOf(apiKey.kid))).toBe(404);
  expect(reader.logs("orphaned_revocations")).toEqual([]);

  // Its config says nothing of a store: the default file is there, so it is obeyed.
  const plain = await startKeyward({ issuers: [provider.issuer()] }, { dir: writer.dir });
  expect(await plain.verdict(token)).toBe("token_revoked");
  const renamed = await startKeyward({ issuers: [provider.issuer({ name: "renamed" })] }, { dir: writer.dir });
  expect(renamed.logs("orphaned_revocations")).toMatchObject([{ level: "warn", issuer: "corp" }]);
});

describe("the entries", () => {
  const SKEW_MS = 60_000;
  async function setUp() {
    const clock = createTestClock();
    const store = await openTestStore();
    // The revocation cache's own clock stands still, so it reads the store only when told.
    const revocationCache = createRevocationCache({
      store,
      clock: createTestClock(),
      onApiKeyChange() {},
      onStatus() {},
    });
    defer(revocationCache.close);
    const keyProvider = { snapshot: () => EMPTY_SNAPSHOT, awaitKeys() {} };
    const issuers = new Map(
      ["corp", "partner"].map((name) => [name, { rules: { clockSkewMs: SKEW_MS }, keyProvider }]),
    );
    const { revocations: admin } = createAdmin({
      state: () => ({ config: adminConfig(), issuers }),
      storage: { store, revocationCache },
      host: { clock, logs: {}, syncWorkers() {} },
    });
    const stored = async () => (await store.listRevocations({ limit: 10 })).map(({ target }) => target).sort();
    return { clock, store, revocationCache, stored, admin };
  }

  test("a jti is kept until its expiry plus the skew; keys, subjects and unknown issuers' entries stay", async () => {
    const { clock, store, admin, stored } = await setUp();
    const expiresAtMs = clock.now() + 1000;
    await store.putRevocations([revocation({ kind: "token", issuer: "gone", target: "orphan", expiresAtMs })]);
    for (const kind of ["key", "token", "subject"])
      await admin.revoke({ kind, issuer: "corp", target: kind, expiresAtMs });
    await clock.advance(1000 + SKEW_MS);
    await admin.prune();
    expect(await stored()).toEqual(["key", "orphan", "subject", "token"]);
    await clock.advance(1);
    expect((await admin.list({ issuer: "", pageSize: 0, pageToken: "" })).revocations).toHaveLength(3);
    await admin.prune();
    expect(await stored()).toEqual(["key", "orphan", "subject"]);
  });

  test("pruning runs by itself", async () => {
    const { clock, admin, stored } = await setUp();
    await admin.revoke({ kind: "token", issuer: "corp", target: "jti-1", expiresAtMs: clock.now() + 1 });
    await clock.advance(2 * SKEW_MS);
    await expect.poll(stored).toEqual([]);
  });

  test("pruning spares an entry that another replica has just extended", async () => {
    const { clock, store, admin, stored } = await setUp();
    const entry = await admin.revoke({ kind: "token", issuer: "corp", target: "jti-1", expiresAtMs: clock.now() + 1 });
    await store.putRevocations([{ ...entry, expiresAtMs: clock.now() + 3 * SKEW_MS }]);
    await clock.advance(2 * SKEW_MS);
    await admin.prune();
    expect(await stored()).toEqual(["jti-1"]);
  });

  test.each([
    ["partner", 25],
    ["", 2500],
  ])("paging by issuer %j gives each of its %d entries once", async (issuer, count) => {
    const { store, admin } = await setUp();
    const entryAt = (_, at) => revocation({ issuer: at % 100 === 0 ? "partner" : "corp", target: `user-${at}` });
    await store.putRevocations(Array.from({ length: 2500 }, entryAt));
    const ids = [];
    let pageToken = "";
    do {
      const page = await admin.list({ issuer, pageSize: issuer ? 7 : 1000, pageToken });
      expect(page.revocations.length).toBeLessThanOrEqual(issuer ? 7 : 100);
      ids.push(...page.revocations.map(({ id }) => id));
      pageToken = page.nextPageToken;
    } while (pageToken);
    expect([ids.length, new Set(ids).size]).toEqual([count, count]);
  });

  test("at the limit, a new entry is refused and a known one can be renewed", async () => {
    const { revocationCache, admin } = await setUp();
    const entry = { kind: "subject", issuer: "corp", target: "user-1" };
    await admin.revoke(entry);
    revocationCache.revocations().count = () => MAX_REVOCATIONS;
    await expect(admin.revoke({ ...entry, target: "user-2" })).rejects.toMatchObject({ code: "resource_exhausted" });
    expect(await admin.revoke(entry)).toMatchObject(entry);
  });
});
