import { text } from "node:stream/consumers";
import { beforeAll, describe, expect, test } from "vitest";
import { createAdmin } from "../../../dist/src/admin/admin.js";
import { createQuota, createQuotas, MAX_MESSAGE_BYTES } from "../../../dist/src/server/limits.js";
import { createStatusRoutes } from "../../../dist/src/server/status/routes.js";
import { RECHECK_PERIOD_MS } from "../../../dist/src/server/status/stream.js";
import { defer, tempDir } from "../../support/cleanup.js";
import { createTestClock } from "../../support/clock.js";
import { startInProcess } from "../../support/in-process.js";
import { ADMIN_TOKEN, startKeyward } from "../../support/keyward.js";
import { startProvider } from "../../support/provider.js";
import { bearer, follow, loopbackUrl, open, statusesOf } from "../../support/status.js";

const OPEN = [200, 200, 200];
const CLOSED = [403, 403, 403];
const SIGN_IN = [401, 401, 401];

let provider;
beforeAll(async () => {
  provider = await startProvider();
});

/** The routes alone, on loopback whatever the config says, with a clock that stands still. */
async function serveRoutes(settings, quotas = createQuotas()) {
  const store = settings.admin && { store: { sqlite: `${tempDir()}/keyward.db` } };
  const { service, serve } = await startInProcess({ issuers: [provider.issuer()], ...store, ...settings });
  const clock = createTestClock(Date.now());
  const host = { ...service.host, metrics: () => service.host.registry.metrics(), syncWorkers: async () => {} };
  const admin = createAdmin({ ...service, host });
  defer(() => admin?.close());
  const httpRoutes = [createStatusRoutes({ ...service, host: { ...host, clock } }, admin, quotas)];
  return { url: await serve({ mounts: [], fastPaths: [], httpRoutes, quotas }), admin, clock };
}

describe("on loopback", () => {
  let keyward;
  beforeAll(async () => {
    keyward = await startKeyward({ issuers: [provider.issuer()], public_listen: "127.0.0.1:0" });
  });

  test.each([
    [{}, OPEN],
    [{ host: "localhost:1", origin: "http://localhost:1", "sec-fetch-site": "same-origin" }, OPEN],
    [{ host: "[::1]:8080" }, OPEN],
    [{ host: "rebound.example:8080" }, CLOSED],
    [{ host: "127.0.0.1.rebound.example" }, CLOSED],
    [{ "x-forwarded-for": "192.0.2.1" }, CLOSED],
    [{ origin: "https://other.example" }, [200, 403, 403]],
    [{ origin: "http://127.0.0.1:1" }, [200, 403, 403]],
    [{ origin: "null" }, [200, 403, 403]],
    [{ "sec-fetch-site": "same-site" }, [200, 403, 403]],
  ])("a request with %j gets %j", async (headers, statuses) => {
    expect(await statusesOf(keyward.url, headers)).toEqual(statuses);
  });

  test("the public listener has none of it", async () => {
    expect(await statusesOf(keyward.publicUrl)).toEqual([404, 404, 404]);
    expect((await open(`${keyward.publicUrl}/status/main.js`)).statusCode).toBe(404);
  });

  test("the policy allows nothing inline, nothing from outside, and no frame", async () => {
    const policy = (await open(keyward.url)).headers["content-security-policy"];
    expect(policy).not.toMatch(/unsafe|\*|http|data:/);
    expect(policy.split("; ")).toEqual(
      expect.arrayContaining(["default-src 'none'", "frame-ancestors 'none'", "form-action 'none'"]),
    );
  });

  test.each([
    ["/status/explain?token=x", undefined, 405],
    ["/status/reports", "", 405],
    ["/", "", 405],
    ["/status/nope.js", undefined, 404],
    ["/status/..%2fserver%2fsites.js", undefined, 404],
  ])("%s with the body %j is refused", async (path, body, status) => {
    expect((await open(keyward.url + path, { body })).statusCode).toBe(status);
  });

  test("a body that is too large is refused", async () => {
    const body = "a".repeat(MAX_MESSAGE_BYTES + 1);
    expect((await fetch(`${keyward.url}/status/explain`, { method: "POST", body })).status).toBe(413);
  });
});

describe("beyond loopback", () => {
  test.each([{ listen: "0.0.0.0:8080" }, { public_listen: "0.0.0.0:8081" }])(
    "with %j and no admin it is closed, and says how to open it",
    async (settings) => {
      const { url } = await serveRoutes(settings);
      expect(await statusesOf(url, bearer(ADMIN_TOKEN))).toEqual(CLOSED);
      expect(await text(await open(url))).toMatch(/beyond loopback.*set admin in the config/);
    },
  );

  test("it needs the admin credential, and refusals are audited", async () => {
    const keyward = await startKeyward({
      listen: "0.0.0.0:0",
      issuers: [provider.issuer()],
      admin: { token: ADMIN_TOKEN },
    });
    const url = loopbackUrl(keyward);
    expect(await statusesOf(url)).toEqual(SIGN_IN);
    expect(await statusesOf(url, bearer("a-wrong-guess"))).toEqual(SIGN_IN);
    expect(await statusesOf(url, bearer(ADMIN_TOKEN))).toEqual(OPEN);
    const calls = (result) => keyward.logs("admin_call").flatMap((line) => (line.result === result ? line.rpc : []));
    await expect.poll(() => calls("ok").sort()).toEqual(["ExplainToken", "StatusPage", "WatchStatus"]);
    expect(calls("unauthenticated")).toHaveLength(6);
    expect(keyward.output()).not.toMatch(new RegExp(`a-wrong-guess|${ADMIN_TOKEN}`));
  });

  test("an admin's token needs the scope, and its stream ends once it is revoked", async () => {
    const { url, admin, clock } = await serveRoutes({
      listen: "0.0.0.0:8080",
      admin: { issuer: "corp", scope: "ops" },
    });
    expect(await statusesOf(url, bearer(await provider.key.sign()))).toEqual(CLOSED);
    const { response, last } = await follow(url, bearer(await provider.key.sign({ scope: "ops" })));
    await clock.advance(RECHECK_PERIOD_MS + 2000);
    await expect.poll(() => last()?.nowMs).toBeGreaterThan(clock.now() - 2000);
    await admin.revocations.revoke({ kind: "subject", issuer: "corp", target: "user-1" });
    await clock.advance(RECHECK_PERIOD_MS);
    await expect.poll(() => response.complete).toBe(true);
  });
});

test("behind a proxy on loopback, the admin credential opens it", async () => {
  const { url } = await serveRoutes({ admin: { token: ADMIN_TOKEN } });
  expect(await statusesOf(url)).toEqual(OPEN);
  expect(await statusesOf(url, { host: "keyward.example" })).toEqual(SIGN_IN);
  expect(await statusesOf(url, { host: "keyward.example", ...bearer(ADMIN_TOKEN) })).toEqual(OPEN);
});

test("a stream takes a subscriber's place, and leaves neither it nor a timer behind", async () => {
  const subscribers = createQuota(1);
  const { url, clock } = await serveRoutes({}, { ...createQuotas(), subscribers });
  const timers = clock.pending();
  const first = await follow(url);
  expect((await open(`${url}/status/reports`)).statusCode).toBe(503);
  first.response.destroy();
  await expect.poll(subscribers.used).toBe(0);
  expect(clock.pending()).toBe(timers);
  expect((await open(`${url}/status/reports`)).statusCode).toBe(200);
});
