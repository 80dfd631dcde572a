import { renameSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { PATIENT } from "../support/fleet.js";
import { freezeTime } from "../support/frozen-time.js";
import { grpcClient, watchKeys } from "../support/grpc.js";
import { startKeyward, writeConfig } from "../support/keyward.js";
import { MEMORY_PROBE, retainedBytes } from "../support/memory.js";
import { failWith, startProvider } from "../support/provider.js";
import { freePort } from "../support/servers.js";
import { AUDIENCE, createKey, forge, ISSUER } from "../support/tokens.js";
import { startTraffic } from "../support/traffic.js";

test("a retired key stops at its deadline, however many refreshes ran meanwhile", async () => {
  const provider = await startProvider();
  const time = freezeTime();
  const refresh = { ...PATIENT, interval: "50ms", retired_overlap: "3s" };
  const keyward = await startKeyward({ issuers: [provider.issuer({ refresh })] }, time.options);
  const [old, next, token] = [provider.key, createKey(), await provider.key.sign()];
  expect(await keyward.verdict(token)).toBe("allow");
  const watch = watchKeys(keyward.address);
  await expect.poll(() => watch.messages.length).toBe(1);
  provider.keys = [next];
  await expect.poll(watch.changes).toContain(`retired ${old.kid}`);
  const { seconds, nanos } = watch.messages.at(-1).keys.find(({ key }) => key.kid === old.kid).retires_at;
  const deadlineMs = seconds * 1000 + nanos / 1e6;
  const fetchesBefore = provider.requests.length;
  expect((await keyward.rpc("GetJwks")).keys.map(({ kid }) => kid)).toEqual([next.kid]);

  const traffic = startTraffic(async () => {
    const [askedMs, verdict, answeredMs] = [time.now(), await keyward.verdict(token), time.now()];
    return answeredMs < deadlineMs ? `before: ${verdict}` : askedMs >= deadlineMs ? `after: ${verdict}` : "across";
  });
  // Refreshes and calls at each step of the overlap, down to its last millisecond.
  for (const stepMs of [500, 500, 500, 500, 500, 499]) {
    time.advance(stepMs);
    const fetches = provider.requests.length;
    await expect.poll(() => provider.requests.length).toBeGreaterThan(fetches);
    await traffic.more(4);
  }
  time.advance(1);
  await expect.poll(watch.changes).toContain(`expired ${old.kid}`);
  await traffic.more(10);
  const { across: _, ...answers } = await traffic.stop();
  expect(Object.keys(answers)).toEqual(["before: allow", "after: token_expired"]);
  expect(provider.requests.length - fetchesBefore).toBeGreaterThan(5);
  expect(provider.requests.at(-1).headers["if-none-match"]).toMatch(/^"\w+"$/);
});

test("an outage is served from stale keys, then with 503, and heals by itself", async () => {
  const provider = await startProvider();
  const time = freezeTime();
  const refresh = { ...PATIENT, interval: "100ms", max_stale: "4s", breaker_failures: 2, breaker_open: "300ms" };
  const keyward = await startKeyward({ issuers: [provider.issuer({ refresh })] }, time.options);
  const token = await provider.key.sign();
  expect(await keyward.verdict(token)).toBe("allow");

  provider.behave = failWith(500);
  await expect.poll(async () => (await keyward.rpc("Health")).issuers[0].breaker).toBe("BREAKER_STATE_OPEN");
  expect(await keyward.verdict(token)).toBe("allow");
  expect(await keyward.verify(await createKey().sign())).toMatchObject({ reason: "jwks_unreachable", httpStatus: 503 });
  expect(await keyward.rpc("Health")).toMatchObject({
    status: "HEALTH_STATUS_DEGRADED",
    issuers: [{ currentKeys: 1, lastError: expect.stringContaining("HTTP 500") }],
  });
  expect([await keyward.status("/readyz"), await keyward.status("/.well-known/jwks.json")]).toEqual([200, 200]);

  time.advance(4000);
  await expect.poll(() => keyward.verify(token)).toMatchObject({ reason: "jwks_unreachable", httpStatus: 503 });
  expect(await Promise.all(["/healthz", "/readyz", "/.well-known/jwks.json"].map(keyward.status))).toEqual([
    200, 503, 503,
  ]);
  expect((await keyward.rpc("GetKeyForKid", { kid: provider.key.kid })).code).toBe("unavailable");
  expect(await keyward.metric("keyward_breaker_state")).toBeGreaterThan(0);
  expect(await keyward.metric("keyward_key_age_seconds")).toBeGreaterThanOrEqual(4);

  provider.behave = undefined;
  await expect.poll(() => keyward.status("/readyz")).toBe(200);
  expect(await keyward.verdict(token)).toBe("allow");
  expect(await keyward.metric("keyward_breaker_state")).toBe(0);
  expect(await keyward.metric("keyward_breaker_open_seconds_total")).toBeGreaterThan(1);
  expect(keyward.logs("breaker").map(({ state }) => state)).toEqual(["open", "closed"]);
});

test("a start with the provider down opens the port, and heals by itself", async () => {
  const [port, key] = [await freePort(), createKey()];
  const keys = { discovery: `http://127.0.0.1:${port}/.well-known/openid-configuration` };
  const keyward = await startKeyward({
    issuers: [{ name: "corp", issuer: ISSUER, audience: AUDIENCE, keys, refresh: { breaker_open: "200ms" } }],
  });
  expect(await keyward.verify(await key.sign())).toMatchObject({ reason: "jwks_unreachable", httpStatus: 503 });
  expect([await keyward.status("/healthz"), await keyward.status("/readyz")]).toEqual([200, 503]);
  await startProvider({ keys: [key], port });
  await expect.poll(() => keyward.status("/readyz")).toBe(200);
  expect(await keyward.verdict(await key.sign())).toBe("allow");
});

test("requests wait for the first fetch, and one issuer's trouble is not another's", async () => {
  const [slow, quick] = [await startProvider(), await startProvider()];
  const held = [];
  slow.behave = (_request, _response, answer) => held.push(answer);
  const keyward = await startKeyward({
    issuers: [
      slow.issuer({ refresh: { timeout: "60s", unknown_kid_wait: "60s" } }),
      quick.issuer({ name: "quick", issuer: "https://quick.example" }),
    ],
  });
  const waiting = keyward.verdict(await slow.key.sign());
  await expect.poll(() => keyward.metric("keyward_kid_misses_total", { issuer: "corp" })).toBe(1);
  expect(await keyward.verdict(await quick.key.sign({ iss: "https://quick.example" }))).toBe("allow");
  expect(await keyward.status("/readyz")).toBe(503);
  await expect.poll(() => held.length).toBe(1);
  held[0]();
  expect(await waiting).toBe("allow");
});

test("a key file is watched, also through a swapped symlink, and a bad save keeps the good keys", async () => {
  const [dir, first, second] = [tempDir(), createKey(), createKey()];
  function swapIn(name, content) {
    writeFileSync(join(dir, name), content);
    symlinkSync(name, join(dir, "next"));
    renameSync(join(dir, "next"), join(dir, "keys.json"));
  }
  swapIn("v1", JSON.stringify(first.jwk));
  const keyward = await startKeyward(
    { issuers: [{ name: "corp", issuer: ISSUER, audience: AUDIENCE, keys: { file: "keys.json" } }] },
    { dir },
  );
  expect(await keyward.verdict(await first.sign())).toBe("allow");
  swapIn("v2", '{"keys":[');
  await expect.poll(async () => (await keyward.rpc("Health")).status).toBe("HEALTH_STATUS_DEGRADED");
  expect(await keyward.verdict(await first.sign())).toBe("allow");
  swapIn("v3", JSON.stringify({ keys: [second.jwk] }));
  await expect.poll(async () => (await keyward.rpc("GetJwks")).keys[0].kid).toBe(second.kid);
});

test("a provider that hangs, drips, resets, or answers HTML or a gigabyte costs no good key", async () => {
  let gigabyteSent = 0;
  const failures = {
    hangs: [() => {}, "unreachable"],
    drips: [
      async (_, response) => {
        // The pauses are the failure itself: bytes keep coming, past the program's real timeout.
        for (let drop = 0; drop < 200 && !response.destroyed; drop++, await sleep(50)) response.write(" ");
      },
      "unreachable",
    ],
    resets: [(request) => request.socket.resetAndDestroy(), "unreachable"],
    html: [(_, response) => response.end("<!doctype html><title>Sign in</title>"), "malformed"],
    empty: [(_, response) => response.end('{"keys":[]}'), "malformed"],
    gigabyte: [
      async (_, response) => {
        for (
          let megabytes = 0;
          megabytes < 1024 && !response.destroyed;
          gigabyteSent = Math.max(gigabyteSent, ++megabytes)
        ) {
          const failed = await new Promise((resolve) => response.write(Buffer.alloc(2 ** 20, " "), resolve));
          if (failed) return;
        }
        response.end();
      },
      "malformed",
    ],
  };
  const cases = await Promise.all(
    Object.entries(failures).map(async ([name, [behave, kind]]) => ({
      name,
      behave,
      kind,
      iss: `https://${name}.example`,
      provider: await startProvider(),
    })),
  );
  // Only those that never finish are to meet the timeout.
  const refreshOf = (name) => ({
    interval: "200ms",
    ...(["hangs", "drips"].includes(name) ? { timeout: "2s", unknown_kid_wait: "2s" } : PATIENT),
  });
  const keyward = await startKeyward({
    issuers: cases.map(({ name, iss, provider }) => provider.issuer({ name, issuer: iss, refresh: refreshOf(name) })),
  });
  await expect.poll(async () => (await keyward.rpc("Health")).status).toBe("HEALTH_STATUS_SERVING");
  for (const { provider, behave } of cases) provider.behave = behave;
  await expect.poll(async () => (await keyward.rpc("Health")).issuers.every(({ lastError }) => lastError)).toBe(true);
  await Promise.all(
    cases.map(async ({ iss, kind, provider }) => {
      expect(await keyward.verdict(await provider.key.sign({ iss }))).toBe("allow");
      expect(await keyward.verdict(await createKey().sign({ iss }))).toBe(`jwks_${kind}`);
    }),
  );
  expect(gigabyteSent).toBeLessThan(64);
});

test("100,000 unknown kids cause no more fetches than the rate limit allows and no growth in memory, while good tokens are served", {
  timeout: 180_000,
}, async () => {
  const provider = await startProvider();
  const keyward = await startKeyward({ issuers: [provider.issuer()] }, MEMORY_PROBE);
  const client = grpcClient(keyward.address);
  const good = await provider.key.sign();
  expect(await keyward.verdict(good)).toBe("allow");
  const traffic = startTraffic(() => keyward.verdict(good), { pauseMs: 20 });
  const reasons = new Set();
  let sent = 0;
  async function flood(count) {
    for (const goal = sent + count; sent < goal; ) {
      const requests = Array.from({ length: 1000 }, () => ({
        token: forge({ alg: "ES256", kid: `${sent++}`.padStart(100, "k") }),
      }));
      for (const { reason } of (await client.call("VerifyBatch", { requests })).responses) reasons.add(reason);
    }
  }
  const startMs = Date.now();
  await flood(10_000);
  const before = await retainedBytes(keyward);
  await flood(100_000);
  // Remembering each kid would take more than 10 MB.
  expect((await retainedBytes(keyward)) - before).toBeLessThan(2_000_000);
  expect(provider.requests.length - 1).toBeLessThanOrEqual(3 + Math.floor((Date.now() - startMs) / 10_000));
  expect([...reasons]).toEqual(["kid_not_found"]);
  expect(Object.keys(await traffic.stop())).toEqual(["allow"]);
});

test("a token that is waiting for a new kid when a reload replaces the issuer's key provider is still allowed", async () => {
  const provider = await startProvider();
  const issuer = (interval) => provider.issuer({ refresh: { interval, timeout: "50s", unknown_kid_wait: "50s" } });
  const keyward = await startKeyward({ issuers: [issuer("15m")] });
  expect(await keyward.verdict(await provider.key.sign())).toBe("allow");
  const held = [];
  provider.keys = [createKey()];
  provider.behave = (_request, _response, answer) => held.push(answer);
  const waiting = keyward.verdict(await provider.keys[0].sign());
  await expect.poll(() => held.length).toBe(1);
  writeConfig({ issuers: [issuer("10m")] }, keyward.dir);
  void keyward.signal("SIGHUP");
  await expect.poll(() => [keyward.logs("reloaded").length, held.length]).toEqual([1, 2]);
  held[1]();
  expect(await waiting).toBe("allow");
});
