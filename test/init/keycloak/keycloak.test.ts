import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { decodeJwt, decodeProtectedHeader } from "jose";
import { beforeAll, describe, expect, test } from "vitest";
import { findTool } from "../../../scripts/tools.js";
import { tempDir } from "../../support/cleanup.js";
import { grpcClient } from "../../support/grpc.js";
import { inspectConfig } from "../../support/inspected.js";
import { runCli, startKeyward } from "../../support/keyward.js";
import { startHttp } from "../../support/servers.js";
import { createKey, nowSeconds } from "../../support/tokens.js";
import { startTraffic } from "../../support/traffic.js";
import { createRealm, SECRET, START_TIMEOUT_MS } from "./realm.js";

const forOrders = {
  name: "orders",
  protocol: "openid-connect",
  protocolMapper: "oidc-audience-mapper",
  config: { "included.client.audience": "orders", "access.token.claim": "true" },
};
const client = (clientId, settings) => ({ clientId, secret: SECRET, directAccessGrantsEnabled: true, ...settings });

describe.skipIf(!findTool("keycloak"))("a real Keycloak", () => {
  const logoutTokens = [];
  let realm;
  let keyward;
  let verify;
  const signIn = (clientId, headers) =>
    realm.tokens(
      clientId,
      { grant_type: "password", username: "user-1", password: SECRET, scope: "openid organization" },
      headers,
    );
  const machineToken = async (clientId) =>
    (await realm.tokens(clientId, { grant_type: "client_credentials" })).access_token;
  const explain = async (token, ...args) =>
    JSON.parse((await runCli(["explain", "-c", keyward.file, "--json", ...args, "-"], { input: token })).stdout);

  async function init(args, input) {
    const cwd = tempDir();
    return { ...(await runCli(["init", ...args], { cwd, input })), file: join(cwd, "keyward.yaml") };
  }

  /** Serves the config that `init` wrote, as it is but for the port. */
  async function serve({ file }) {
    const service = await startKeyward(`listen: 127.0.0.1:0\n${readFileSync(file, "utf8")}`);
    const grpc = grpcClient(service.address);
    return [service, (token, require) => grpc.call("Verify", { token, require })];
  }

  beforeAll(async () => {
    const app = await startHttp(async (request, response) => {
      logoutTokens.push(new URLSearchParams(await text(request)).get("logout_token"));
      response.end();
    });
    realm = await createRealm({
      organizationsEnabled: true,
      roles: { realm: [{ name: "staff" }], client: { orders: [{ name: "clerk" }], billing: [{ name: "admin" }] } },
      clients: [
        // The API is a login client too, so its ID and logout tokens have the right audience.
        client("orders", { protocolMappers: [forOrders], attributes: { "backchannel.logout.url": app.url } }),
        client("billing"),
        client("batch", { serviceAccountsEnabled: true, protocolMappers: [forOrders] }),
        client("stranger", { serviceAccountsEnabled: true }),
        client("bound", { protocolMappers: [forOrders], attributes: { "dpop.bound.access.tokens": "true" } }),
      ],
      users: [
        {
          ...{ username: "user-1", enabled: true, email: "user-1@acme.example", firstName: "User", lastName: "One" },
          credentials: [{ type: "password", value: SECRET }],
          realmRoles: ["staff"],
          clientRoles: { orders: ["clerk"], billing: ["admin"] },
        },
      ],
      organizations: [
        {
          name: "acme",
          alias: "acme",
          enabled: true,
          domains: [{ name: "acme.example" }],
          members: [{ username: "user-1" }],
        },
      ],
    });
    const written = await init(["--audience", "orders"], JSON.stringify(await signIn("orders")));
    if (written.code !== 0) throw new Error(written.stdout + written.stderr);
    [keyward, verify] = await serve(written);
  }, START_TIMEOUT_MS);

  test("a user's token brings realm roles, this API's client roles, and the organization", async () => {
    const { access_token: token } = await signIn("orders");
    expect(decodeJwt(token).resource_access.billing.roles).toEqual(["admin"]);
    expect(await verify(token, { roles: { all: ["staff", "clerk"] }, tenant: "acme" })).toMatchObject({
      allow: true,
      verified: true,
      principal: { subject: decodeJwt(token).sub, issuer: "keycloak", tenant: "acme", roles: ["staff", "clerk"] },
    });
    const { reason, fix } = await explain(token, "--role", "admin");
    expect([reason, fix]).toEqual(["insufficient_permissions", expect.not.stringContaining("billing")]);
  });

  test("a machine's token verifies", async () => {
    const token = await machineToken("batch");
    expect(await verify(token)).toMatchObject({
      allow: true,
      principal: { subject: decodeJwt(token).sub, tenant: "" },
    });
  });

  test.each([
    ["a machine's token", async () => init([], await machineToken("batch"))],
    ["the issuer's URL", () => init([`${realm.issuer}/`, "--audience", "orders"])],
  ])("the config from %s serves users as well", async (_, write) => {
    const written = await write();
    expect(written).toMatchObject({ code: 0, stdout: expect.stringContaining("check passed") });
    const [, ask] = await serve(written);
    const { access_token: token, id_token: idToken } = await signIn("orders");
    expect((await ask(token)).principal).toMatchObject({ tenant: "acme", roles: ["staff", "clerk"] });
    expect((await ask(idToken)).allow).toBe(false);
  });

  test("a token with only the default audience is denied, and neither explain nor init takes that audience", async () => {
    const token = await machineToken("stranger");
    expect(decodeJwt(token).aud).toBe("account");
    expect(await explain(token)).toMatchObject({
      reason: "token_audience_mismatch",
      fix: expect.stringContaining("add an audience mapper"),
    });
    const { code, stdout, file } = await init([], token);
    expect([code, stdout]).toEqual([0, expect.stringContaining("add an audience mapper for stranger")]);
    expect(readFileSync(file, "utf8")).not.toContain("account");
  });

  test("its ID, refresh and logout tokens are denied, and explain names each", async () => {
    const { id_token: id, refresh_token: refresh } = await signIn("orders");
    await realm.admin("DELETE", `/sessions/${decodeJwt(id).sid}`);
    await expect.poll(() => logoutTokens).toHaveLength(1);
    const [logout] = logoutTokens;
    expect([decodeJwt(id).aud, decodeJwt(logout).aud]).toEqual(["orders", "orders"]);
    for (const [token, reason, words] of [
      [id, "missing_claim", "This is an ID token"],
      [refresh, "algorithm_mismatch", "This is a refresh token"],
      [logout, "token_type_mismatch", "This is a logout token"],
    ]) {
      expect(await verify(token)).toMatchObject({ allow: false, reason });
      expect(await explain(token)).toMatchObject({ reason, fix: expect.stringContaining(words) });
      expect(await init([], token)).toMatchObject({ code: 2, stderr: expect.stringContaining(words) });
    }
    const bare = await inspectConfig({ issuers: [{ name: "bare", issuer: realm.issuer, audience: "orders" }] });
    expect(await bare.verdict(logout)).toBe("token_type_mismatch");
    expect((await bare.explain(id)).notes).toEqual([expect.stringContaining("required_claims: { typ: Bearer }")]);
  });

  test("a token that is bound by DPoP is denied, and explain says so", async () => {
    const key = createKey();
    const { kty, crv, x, y } = key.jwk;
    const claims = {
      jti: randomUUID(),
      htm: "POST",
      htu: `${realm.issuer}/protocol/openid-connect/token`,
      iat: nowSeconds(),
    };
    const dpop = await key.sign(JSON.stringify(claims), { kid: undefined, typ: "dpop+jwt", jwk: { kty, crv, x, y } });
    const { access_token: token } = await signIn("bound", { dpop });
    expect(await explain(token)).toMatchObject({ allow: false, fix: expect.stringContaining("This is a DPoP token") });
    expect(await explain(dpop)).toMatchObject({ allow: false, fix: expect.stringContaining("This is a DPoP proof") });
  });

  test("it rotates its key under traffic, and no token is denied", async () => {
    const tokens = [await machineToken("batch")];
    const verdict = async (token) => (await verify(token)).reason || "allow";
    let turn = 0;
    const seen = startTraffic(() => verdict(tokens[turn++ % tokens.length]), { concurrency: 4 });
    const fresh = startTraffic(async () => verdict(tokens[tokens.push(await machineToken("batch")) - 1]), {
      concurrency: 1,
    });
    const providerType = "org.keycloak.keys.KeyProvider";
    for (const priority of ["200", "300"]) {
      const old = (await realm.admin("GET", `/components?type=${providerType}`)).find(
        ({ providerId }) => providerId === "rsa-generated",
      );
      await fresh.more(3);
      const next = {
        name: `rsa-${priority}`,
        providerId: "rsa-generated",
        providerType,
        config: { priority: [priority] },
      };
      await realm.admin("POST", "/components", next);
      await fresh.more(3);
      // The next rotation's refresh finds this key gone, while its tokens are still in use.
      await realm.admin("DELETE", `/components/${old.id}`);
    }
    await seen.more(2 * tokens.length + 50);
    expect([Object.keys(await fresh.stop()), Object.keys(await seen.stop())]).toEqual([["allow"], ["allow"]]);
    expect(new Set(tokens.map((token) => decodeProtectedHeader(token).kid)).size).toBe(3);
    expect((await keyward.rpc("Health")).issuers[0].retiredKeys).toBe(1);
  });
});
