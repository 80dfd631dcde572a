import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { createRemoteJWKSet, jwtVerify } from "jose";
import { beforeAll, describe, expect, test } from "vitest";
import { AuthService } from "../../dist/gen/keyward/v1/auth_pb.js";
import { findTool } from "../../scripts/tools.js";
import { openPage } from "../support/browser.js";
import { grpcClient, watchKeys } from "../support/grpc.js";
import { startKeyward } from "../support/keyward.js";
import { startOidcProvider } from "../support/oidc.js";
import { runProcess } from "../support/process.js";
import { startHttp } from "../support/servers.js";
import { AUDIENCE } from "../support/tokens.js";
import { startTraffic } from "../support/traffic.js";

async function start() {
  const provider = await startOidcProvider();
  const keyward = await startKeyward({
    issuers: [{ name: "corp", issuer: provider.url, audience: AUDIENCE, typ: "at+jwt" }],
  });
  return { provider, keyward, token: await provider.issue() };
}

describe("a token from an OpenID provider that is found by discovery", () => {
  let provider, keyward, token;
  beforeAll(async () => {
    ({ provider, keyward, token } = await start());
  });

  test("verifies through grpc-js", async () => {
    const client = grpcClient(keyward.address);
    const principal = {
      subject: provider.subject,
      issuer: "corp",
      iss: provider.url,
      scopes: ["orders.read"],
      kid: provider.firstKid,
    };
    expect(await client.call("Verify", { token, id: "1" })).toMatchObject({
      allow: true,
      mode: "verified",
      id: "1",
      principal,
    });
    expect(await client.call("Verify", { token, require: { scopes: { all: ["orders.write"] } } })).toMatchObject({
      allow: false,
      http_status: 403,
      principal: null,
    });
  });

  const transports = { Connect: createConnectTransport, "gRPC-Web": createGrpcWebTransport, gRPC: createGrpcTransport };
  const forms = Object.keys(transports).flatMap((protocol) =>
    (protocol === "gRPC" ? ["2"] : ["1.1", "2"]).flatMap((httpVersion) =>
      [true, false].map((useBinaryFormat) => ({ protocol, httpVersion, useBinaryFormat })),
    ),
  );
  test.each(forms)(
    "verifies through Connect's client: $protocol, HTTP/$httpVersion, binary $useBinaryFormat",
    async ({ protocol, ...options }) => {
      const client = createClient(AuthService, transports[protocol]({ baseUrl: keyward.url, ...options }));
      expect(await client.verify({ token })).toMatchObject({ allow: true, principal: { subject: provider.subject } });
      expect((await client.verifyBatch({ requests: [{ token }, {}] })).responses.map(({ allow }) => allow)).toEqual([
        true,
        false,
      ]);
      const abort = new AbortController();
      const { value } = await client.watchKeys({}, { signal: abort.signal })[Symbol.asyncIterator]().next();
      abort.abort();
      expect(value.keys.map(({ key }) => key.kid)).toEqual([provider.firstKid]);
    },
  );

  test("verifies as plain JSON, which shows allow also when it is false", async () => {
    expect(await keyward.verify(token)).toMatchObject({ allow: true, verified: true, httpStatus: 200 });
    expect(await keyward.verify("junk")).toMatchObject({ allow: false, verified: false, httpStatus: 401 });
  });

  test.skipIf(!findTool("grpcurl"))(
    "verifies through grpcurl, which lists and describes the service by reflection",
    async () => {
      const grpcurl = (flags, ...args) =>
        runProcess(findTool("grpcurl"), ["-plaintext", ...flags, keyward.address, ...args]);
      expect((await grpcurl([], "list")).stdout.trim().split("\n")).toEqual(
        expect.arrayContaining([
          "keyward.v1.AuthService",
          "grpc.health.v1.Health",
          "grpc.reflection.v1.ServerReflection",
          "grpc.reflection.v1alpha.ServerReflection",
        ]),
      );
      expect((await grpcurl([], "describe", "keyward.v1.AuthService.WatchKeys")).stdout).toContain(
        "stream .keyward.v1.WatchKeysResponse",
      );
      const { stdout } = await grpcurl(["-d", JSON.stringify({ token })], "keyward.v1.AuthService/Verify");
      expect(JSON.parse(stdout)).toMatchObject({ allow: true, principal: { subject: provider.subject } });
    },
  );

  test.skipIf(!findTool("chromium"))(
    "has its keys fetched by Chromium from another origin, which cannot read metrics",
    async () => {
      const site = await startHttp((_, response) =>
        response.writeHead(200, { "content-type": "text/html" }).end("<p>Another origin"),
      );
      const page = await openPage();
      await page.goto(site.url);
      const result = await page.evaluate(async (base) => {
        const response = await fetch(`${base}/.well-known/jwks.json`);
        const again = await fetch(`${base}/.well-known/jwks.json`, {
          headers: { "if-none-match": response.headers.get("etag") },
        });
        const metrics = await fetch(`${base}/metrics`).then(
          () => "read",
          () => "blocked",
        );
        return { kids: (await response.json()).keys.map(({ kid }) => kid), again: again.status, metrics };
      }, keyward.url);
      expect(result).toEqual({ kids: [provider.firstKid], again: 304, metrics: "blocked" });
    },
  );
});

test("the provider rotates under steady traffic with no false denial, and subscribers and jose follow", async () => {
  const { provider, keyward, token: oldest } = await start();
  const client = grpcClient(keyward.address);
  const keySet = createRemoteJWKSet(new URL(`${keyward.url}/.well-known/jwks.json`), { cooldownDuration: 0 });
  expect((await jwtVerify(oldest, keySet)).payload.sub).toBe(provider.subject);
  const watch = watchKeys(keyward.address);
  await expect.poll(() => watch.messages.length).toBe(1);

  const verdict = async (token) => (await client.call("Verify", { token })).reason || "allow";
  const traffic = [
    startTraffic(async () => verdict(await provider.issue()), { concurrency: 4 }),
    startTraffic(() => verdict(oldest)),
  ];
  const kids = [provider.firstKid];
  for (let round = 0; round < 2; round++) {
    await traffic[0].more(30);
    kids.push(provider.rotate());
  }
  await traffic[0].more(30);
  for (const { stop } of traffic) expect(Object.keys(await stop())).toEqual(["allow"]);

  await expect
    .poll(watch.changes)
    .toEqual([`added ${kids[1]}`, `retired ${kids[0]}`, `added ${kids[2]}`, `retired ${kids[1]}`]);
  expect((await jwtVerify(await provider.issue(), keySet)).protectedHeader.kid).toBe(kids[2]);
  expect(keySet.jwks().keys.map(({ kid }) => kid)).toEqual([kids[2]]);
});
