import { existsSync } from "node:fs";
import { join } from "node:path";
import grpc from "@grpc/grpc-js";
import { beforeAll, describe, expect, test } from "vitest";
import { AdminService } from "../../dist/gen/keyward/v1/admin_pb.js";
import { createAdminAudit, MAX_REFUSED_LINES } from "../../dist/src/admin/audit.js";
import { loadConfig } from "../../dist/src/config/load.js";
import { AUDIT_PERIOD_MS } from "../../dist/src/telemetry/decision-telemetry.js";
import { logHash } from "../../dist/src/telemetry/log.js";
import { adminConfig, inAnHour, startAdmin } from "../support/admin.js";
import { createTestClock } from "../support/clock.js";
import { api, grpcClient } from "../support/grpc.js";
import { ADMIN_TOKEN, startKeyward, writeConfig } from "../support/keyward.js";
import { failWith, startProvider } from "../support/provider.js";
import { claimsWith, createKey, nowSeconds, tamper } from "../support/tokens.js";

const METHODS = AdminService.methods.map(({ name }) => name);

async function statusOf(url, method, authorization) {
  const headers = { "content-type": "application/json", ...(authorization !== undefined && { authorization }) };
  const response = await fetch(`${url}/keyward.v1.AdminService/${method}`, { method: "POST", body: "{}", headers });
  await response.arrayBuffer();
  return response.status;
}

describe("with an admin token", () => {
  let keyward;
  beforeAll(async () => {
    keyward = await startAdmin({ issuers: [(await startProvider()).issuer()], public_listen: "127.0.0.1:0" });
  });

  test("every call is audited, with hashes in place of a subject or jti", async () => {
    const { kid, token } = await keyward.createApiKey({ subject: "user-a", claimsJson: '{"plan":"plan-a"}' });
    await keyward.must("ListApiKeys", { subject: "user-a" });
    await keyward.must("RevokeApiKey", { kid });
    await keyward.must("RevokeToken", { issuer: "corp", jti: "jti-a", expiresAt: inAnHour() });
    const { revocation } = await keyward.must("RevokeSubject", { issuer: "corp", subject: "user-a" });
    await keyward.must("DeleteRevocation", { id: revocation.id });
    await keyward.admin("GetApiKey", { kid: token });
    await keyward.admin("RevokeSubject", { issuer: "user-a", subject: "user-a" });
    await keyward.admin("RefreshKeys", {}, "wrong-credential");

    const ok = { audit: true, actor: "admin-token", result: "ok", "x-request-id": expect.any(String) };
    await expect
      .poll(() => keyward.logs("admin_call"))
      .toMatchObject([
        { ...ok, rpc: "CreateApiKey", kid, subject_hash: logHash("user-a") },
        { ...ok, rpc: "ListApiKeys", subject_hash: logHash("user-a") },
        { ...ok, rpc: "RevokeApiKey", kid },
        { ...ok, rpc: "RevokeToken", issuer: "corp", target_hash: logHash("jti-a") },
        { ...ok, rpc: "RevokeSubject", revocation: revocation.id, target_hash: logHash("user-a") },
        { ...ok, rpc: "DeleteRevocation", revocation: revocation.id },
        { rpc: "GetApiKey", result: "invalid_argument" },
        { rpc: "RevokeSubject", result: "invalid_argument" },
        { rpc: "RefreshKeys", result: "unauthenticated" },
      ]);
    for (const secret of ["user-a", "jti-a", "plan-a", "wrong-credential", ADMIN_TOKEN, ...token.split(".")]) {
      expect(keyward.output()).not.toContain(secret);
    }
  });

  test.each(METHODS)("%s needs the token, and is not on public_listen", async (method) => {
    expect(await statusOf(keyward.url, method)).toBe(401);
    expect(await statusOf(keyward.url, method, `Bearer ${ADMIN_TOKEN}`)).toBeOneOf([200, 400]);
    expect(await statusOf(keyward.publicUrl, method, `Bearer ${ADMIN_TOKEN}`)).toBe(404);
  });

  test.each([
    ["a shorter token", `Bearer ${ADMIN_TOKEN.slice(0, -1)}`, 401],
    ["a longer token", `Bearer ${ADMIN_TOKEN}0`, 401],
    ["the token in capitals", `Bearer ${ADMIN_TOKEN.toUpperCase()}`, 401],
    ["no scheme", ADMIN_TOKEN, 401],
    ["another scheme", `Basic ${ADMIN_TOKEN}`, 401],
    ["a scheme alone", "Bearer", 401],
    ["the scheme in any case", `bEARER ${ADMIN_TOKEN}`, 200],
  ])("%s gives %3$d", async (_, authorization, status) => {
    expect(await statusOf(keyward.url, "ListApiKeys", authorization)).toBe(status);
  });

  test("a gRPC client passes with the token in its metadata", async () => {
    const client = grpcClient(keyward.address, { Service: api.AdminService });
    await expect(client.call("RefreshKeys")).rejects.toMatchObject({ code: grpc.status.UNAUTHENTICATED });
    const metadata = new grpc.Metadata();
    metadata.set("authorization", `Bearer ${ADMIN_TOKEN}`);
    expect(await client.call("RefreshKeys", {}, metadata)).toMatchObject({ issuers: [{ current_keys: 1 }] });
  });
});

describe("with an admin scope, and dev mode on", () => {
  const scope = "keyward.admin";
  const hs256Secret = "0123456789abcdef0123456789abcdef";
  let corp;
  let partner;
  let keyward;
  const outcome = async (token) => (await keyward.admin("ListApiKeys", {}, token)).code ?? "ok";
  beforeAll(async () => {
    [corp, partner] = await Promise.all([startProvider(), startProvider()]);
    keyward = await startAdmin({
      issuers: [corp.issuer(), partner.issuer({ name: "partner", issuer: "https://partner.example" })],
      admin: { issuer: "corp", scope },
      dev: { allow_unverified: true, hs256_secret: hs256Secret },
    });
  });

  test("a verified token with the scope passes, and is audited by its subject's hash", async () => {
    expect(await outcome(await corp.key.sign({ sub: "admin-1", scope: `other ${scope}` }))).toBe("ok");
    await expect.poll(() => keyward.logs("admin_call")).toMatchObject([{ actor: `subject:${logHash("admin-1")}` }]);
  });

  test("a token that lacks the scope, or is bad, is refused", async () => {
    expect(await outcome(await corp.key.sign({ scope: `${scope}.read` }))).toBe("permission_denied");
    expect(await outcome(await corp.key.sign({ scope, exp: nowSeconds() - 3600 }))).toBe("unauthenticated");
    expect(await outcome(await corp.key.sign({ scope, sub: undefined }))).toBe("unauthenticated");
    expect(await outcome(tamper(await corp.key.sign({ scope })))).toBe("unauthenticated");
    expect(await outcome(ADMIN_TOKEN)).toBe("unauthenticated");
  });

  test("what Verify allows with the scope is still no admin: another issuer, an API key, an unverified token", async () => {
    const admin = await corp.key.sign({ scope });
    const request = { subject: "user-1", scopes: [scope], expiresAt: inAnHour() };
    const hs256 = createKey({ alg: "HS256", pair: { ...corp.key.pair, privateKey: Buffer.from(hs256Secret) } });
    const tokens = [
      await partner.key.sign({ iss: "https://partner.example", scope }),
      (await keyward.admin("CreateApiKey", request, admin)).token,
      await createKey().sign({ scope }),
      await hs256.sign(claimsWith({ scope })),
    ];
    for (const token of tokens) {
      expect(await keyward.verdict(token, { scopes: { all: [scope] } })).toBe("allow");
      expect(await outcome(token)).toBe("unauthenticated");
    }
  });

  test("dev headers make no admin", async () => {
    const response = await fetch(`${keyward.url}/keyward.v1.AdminService/ListApiKeys`, {
      method: "POST",
      body: "{}",
      headers: { "content-type": "application/json", "x-ptt-user-id": "admin-1", "x-ptt-roles": scope },
    });
    expect(await response.json()).toMatchObject({ code: "unauthenticated" });
  });

  test("an admin who is revoked is out at once", async () => {
    const token = await corp.key.sign({ sub: "admin-2", scope });
    expect(await keyward.admin("RevokeSubject", { issuer: "corp", subject: "admin-2" }, token)).toHaveProperty(
      "revocation",
    );
    expect(await outcome(token)).toBe("unauthenticated");
  });
});

test("an admin's token that cannot be verified for want of keys is UNAVAILABLE", async () => {
  const provider = await startProvider();
  provider.behave = failWith(404);
  const keyward = await startKeyward({ issuers: [provider.issuer()], admin: { issuer: "corp", scope: "admin" } });
  const token = await provider.key.sign({ scope: "admin" });
  expect(await keyward.admin("ListApiKeys", {}, token)).toMatchObject({ code: "unavailable" });
});

test("without admin in the config, no admin call is served and no store is made", async () => {
  const keyward = await startKeyward({ issuers: [(await startProvider()).issuer()] });
  for (const method of METHODS) expect(await statusOf(keyward.url, method, `Bearer ${ADMIN_TOKEN}`)).toBe(404);
  expect(existsSync(join(keyward.dir, "keyward.db"))).toBe(false);
});

test.each([
  [{ admin: { token: "short" } }, /admin\.token: must be at least 32/],
  [{ admin: {} }, /admin: needs token, or issuer and scope/],
  [{ admin: { token: ADMIN_TOKEN, scope: "admin" } }, /admin: takes token, or issuer and scope, not both/],
  [{ admin: { issuer: "api-keys", scope: "admin" } }, /admin\.issuer: cannot be api-keys/],
  [{ admin: { issuer: "corp", scope: "admin" } }, /admin\.issuer: must name an issuer/],
  [{ api_keys: { issuer: "https://keys.example?a", audience: "a" } }, /api_keys\.issuer: must have no query/],
  [{ store: "keys.db" }, /store: must be redis, or \{ sqlite: FILE \}/],
  [{ store: {} }, /store: must be redis, or/],
  [{ store: "redis" }, /store: is redis, which needs a redis section/],
])("the config %j is refused", async (overrides, message) => {
  await expect(loadConfig({ config: writeConfig(adminConfig(overrides)) }, {})).rejects.toThrow(message);
});

test("a flood of refused calls is counted, and hides no admin's call", async () => {
  const lines = [];
  const clock = createTestClock();
  const keep = (line) => lines.push(line);
  const audit = createAdminAudit({ audit: { info: keep, warn: keep } }, clock);
  for (let call = 0; call < 1000; call++) audit.record({ rpc: "RevokeKey", result: "unauthenticated" });
  audit.record({ rpc: "RevokeKey", actor: "admin-token", result: "ok" });
  await clock.advance(AUDIT_PERIOD_MS);
  expect(lines.slice(MAX_REFUSED_LINES)).toMatchObject([
    { actor: "admin-token" },
    { event: "admin_refusals", count: 1000 - MAX_REFUSED_LINES },
  ]);
});
