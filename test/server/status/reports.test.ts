import { once } from "node:events";
import { connect } from "node:http2";
import { expect, test } from "vitest";
import { MAX_EVENTS } from "../../../dist/src/server/status/key-history.js";
import { MAX_KEYS_SHOWN } from "../../../dist/src/server/status/report.js";
import { BUCKET_MS, BUCKETS, createHistory } from "../../../dist/src/status-page/history.js";
import { adminConfig, startAdmin } from "../../support/admin.js";
import { defer } from "../../support/cleanup.js";
import { startKeyward, writeConfig } from "../../support/keyward.js";
import { startProvider } from "../../support/provider.js";
import { hasRedis, startRedis } from "../../support/redis.js";
import { follow, open } from "../../support/status.js";
import { createKey } from "../../support/tokens.js";

test("a reader that comes later is told what happened to the keys, in bounded lists", async () => {
  const [old, leaked, next] = ["old", "leaked", "next"].map((kid) => createKey({ kid }));
  const provider = await startProvider({ keys: [old, leaked] });
  const keyward = await startAdmin({ issuers: [provider.issuer({ refresh: { retired_overlap: "1s" } })] });
  await keyward.must("RefreshKeys");
  provider.keys = [leaked, next];
  await keyward.must("RevokeKey", { issuer: "corp", kid: "leaked" });
  await keyward.must("RefreshKeys");

  const { last } = await follow(keyward.url);
  const told = () => last()?.events.map(({ kid, kind }) => `${kid} ${kind}`);
  await expect.poll(told).toEqual(["old expired", "old retired", "next added", "leaked revoked"]);
  const { keys } = last().issuers[0];
  expect(keys.map(({ kid, state }) => `${kid} ${state}`)).toEqual(["next current", "leaked revoked", "old expired"]);
  expect(last().dependencies).toMatchObject([{ name: "Store", status: "serving" }]);

  provider.keys = Array.from({ length: 100 }, (_, index) => createKey({ kid: `key-${index}`, pair: old.pair }));
  await keyward.must("RefreshKeys");
  await expect.poll(() => last().issuers[0].keyCounts.current).toBe(100);
  expect(last().issuers[0].keys).toHaveLength(MAX_KEYS_SHOWN);
  expect(last().issuers[0].omittedKeys).toBe(103 - MAX_KEYS_SHOWN);
  expect(last().events).toHaveLength(MAX_EVENTS);

  writeConfig(adminConfig({ issuers: [provider.issuer({ name: "renamed" })] }), keyward.dir);
  keyward.signal("SIGHUP");
  await expect.poll(() => last().issuers).toMatchObject([{ issuer: "renamed", omittedKeys: 100 - MAX_KEYS_SHOWN }]);
});

test("the decisions are those of all workers, and streams end cleanly at shutdown", async () => {
  const provider = await startProvider();
  const keyward = await startKeyward({ workers: 2, issuers: [provider.issuer()] });
  const body = JSON.stringify({ token: await provider.key.sign() });
  // Each on a connection of its own, so that both workers get some.
  for (const each of [body, body, body, body, "{}", "{}"]) {
    const headers = { "content-type": "application/json" };
    await open(`${keyward.url}/keyward.v1.AuthService/Verify`, { body: each, headers });
  }
  const { response, last } = await follow(keyward.url);
  const totals = [
    { outcome: "verified", allow: true, count: 4 },
    { outcome: "token_missing", allow: false, count: 2 },
  ];
  await expect.poll(() => last()?.decisions).toEqual({ workers: 2, totals });

  const session = connect(keyward.url);
  defer(() => session.destroy());
  const stream = session.request({ ":path": "/status/reports" });
  await once(stream, "data");
  const [exit] = await Promise.all([keyward.stop(), once(stream, "end"), once(response, "end")]);
  expect([exit.code, stream.rstCode, response.complete]).toEqual([0, 0, true]);
});

test("the plot leaves a gap, and shows no spike, when a worker is missing, restarts, or the page was away", () => {
  const history = createHistory();
  const samples = [
    [0, 2, 100],
    [1, 2, 110],
    [2, 1, 55],
    [3, 2, 130],
    [4, 2, 135],
    [5, 2, 70],
    [6, 2, 71],
    [20, 2, 900],
    [21, 2, 902],
  ];
  for (const [at, workers, count] of samples)
    history.add(at * BUCKET_MS, { workers, totals: [{ outcome: "verified", allow: true, count }] });
  const counts = (at) => history.buckets(at * BUCKET_MS).flatMap((bucket) => bucket?.counts.get("verified") ?? []);
  expect(counts(21)).toEqual([10, 5, 1, 2]);
  expect(counts(6 + BUCKETS)).toEqual([2]);
});

test.skipIf(!hasRedis)("an outage of Redis is reported, without its password", async () => {
  const password = "redis-password-for-tests";
  const redis = await startRedis({ settings: [`requirepass ${password}`] });
  const url = `redis://:${password}@${redis.address}`;
  const keyward = await startKeyward({ issuers: [(await startProvider()).issuer()], redis: { url } });
  const { last } = await follow(keyward.url);
  await expect.poll(() => last()?.dependencies).toMatchObject([{ name: "Redis", status: "serving" }]);
  await redis.kill();
  await expect.poll(() => last().dependencies[0].lastError).not.toBe("");
  expect(last().status).toBe("degraded");
  expect(JSON.stringify(last())).not.toContain(password);
});
