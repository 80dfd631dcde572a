import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { tempDir } from "../../support/cleanup.js";
import { checkTraffic, DEGRADED, SERVING, startFleet, startReady, thrice } from "../../support/fleet.js";
import { watchKeys } from "../../support/grpc.js";
import { startKeyward } from "../../support/keyward.js";
import { failWith, startProvider } from "../../support/provider.js";
import { hasRedis, startRedis } from "../../support/redis.js";
import { createKey, tamper } from "../../support/tokens.js";

async function startUnderTraffic(options = {}) {
  const redis = await startRedis();
  const fleet = await startFleet({ url: redis.url }, options);
  const good = await fleet.provider.key.sign();
  const cases = [
    [good, "allow"],
    [await fleet.provider.key.sign({ aud: "other" }), "token_audience_mismatch"],
  ];
  /** Rotates, and shows the new key's token to all replicas at once. Resolves to the fetches that it took. */
  async function rotate() {
    const [key, before] = [createKey(), fleet.provider.requests.length];
    fleet.provider.keys = [key];
    const token = await key.sign();
    expect(await fleet.verdicts(token)).toEqual(thrice("allow"));
    cases.push([token, "allow"]);
    return fleet.provider.requests.length - before;
  }
  const untilRedis = (status) => fleet.untilHealth((health) => health.status, status);
  const untilPosted = () => expect.poll(() => redis.call("KEYS", "*:snapshot")).toHaveLength(1);
  return { ...fleet, redis, cases, rotate, untilRedis, untilPosted, traffic: checkTraffic(fleet.replicas, cases) };
}

describe.skipIf(!hasRedis)("three replicas under traffic", () => {
  test("a rotation costs one fetch and reaches every subscriber; a rolling restart costs none", async () => {
    const { provider, replicas, config, cases, traffic, rotate } = await startUnderTraffic();
    expect(provider.requests).toHaveLength(1);
    // A bad signature has its key fetched again, once for the fleet.
    cases.push([tamper(cases[0][0]), "signature_invalid"]);
    await traffic.round();
    await expect.poll(() => provider.requests).toHaveLength(2);
    const watches = replicas.map(({ address }) => watchKeys(address));
    await expect.poll(() => watches.every(({ messages }) => messages.length > 0)).toBe(true);
    const key = createKey();
    provider.keys = [key];
    expect(await replicas[0].verdict(await key.sign())).toBe("allow");
    await expect
      .poll(() => watches.map((watch) => watch.changes()))
      .toEqual(thrice([`added ${key.kid}`, `retired ${provider.key.kid}`]));
    cases.push([await key.sign(), "allow"]);

    for (const [index, old] of [...replicas].entries()) {
      replicas[index] = await startReady({ ...config, workers: index === 0 ? 2 : 1 });
      await traffic.round();
      expect((await old.stop()).code).toBe(0);
    }
    expect(provider.requests).toHaveLength(3);
    expect(await rotate()).toBe(1);
    await traffic.end();
  });

  test("each scheduled refresh is one fetch", async () => {
    const { provider, traffic } = await startUnderTraffic({ refresh: { interval: "1s" } });
    const times = [];
    provider.behave = (_request, _response, normally) => {
      times.push(Date.now());
      normally();
    };
    await expect.poll(() => times.length).toBeGreaterThanOrEqual(4);
    expect(Math.min(...times.slice(1).map((time, index) => time - times[index]))).toBeGreaterThan(900);
    await traffic.end();
  });

  test("kill -9 of the lease holder denies nobody, with the default wait", async () => {
    const { provider, replicas, verdicts, traffic } = await startUnderTraffic({ refresh: { unknown_kid_wait: "3s" } });
    const holder = replicas.pop();
    await traffic.round();
    const key = createKey();
    const [token, before] = [await key.sign(), provider.requests.length];
    provider.keys = [key];
    await new Promise((resolve) => {
      provider.behave = resolve;
      holder.verdict(token).catch(() => {});
    });
    provider.behave = undefined;
    void holder.signal("SIGKILL");
    expect(await verdicts(token)).toEqual(["allow", "allow"]);
    expect(provider.requests.length - before).toBe(2);
    await traffic.end();
  });

  test("a restart of Redis, a flush, and junk under our keys", async () => {
    const { redis, traffic, rotate, untilRedis, untilPosted } = await startUnderTraffic();
    await redis.kill();
    await untilRedis(DEGRADED);
    expect(await rotate()).toBe(3);
    await redis.start();
    await untilRedis(SERVING);
    await untilPosted();

    await redis.call("FLUSHALL");
    expect(await rotate()).toBe(1);
    await untilPosted();

    const [snapshot] = await redis.call("KEYS", "*:snapshot");
    const keys = ["snapshot", "failure", "lease", "budget"].map((part) => snapshot.replace(/snapshot$/, part));
    const spoil = "for _, key in ipairs(KEYS) do redis.call('DEL', key) redis.call('LPUSH', key, 'junk') end";
    await redis.call("EVAL", spoil, keys.length, ...keys);
    await redis.call("PUBLISH", snapshot.replace(/v1:.*/, "changed"), "junk");
    expect(await rotate()).toBe(1);
    await redis.call("SET", snapshot, Buffer.from([0xff, 0, 0xfe]));
    await expect.poll(() => redis.call("GET", snapshot)).toContain('"keys":');
    await traffic.end();
  });

  test("a frozen Redis delays a rotation by less than the default wait", async () => {
    const { redis, traffic, rotate, untilRedis } = await startUnderTraffic({ refresh: { unknown_kid_wait: "3s" } });
    redis.freeze();
    expect(await rotate()).toBe(3);
    await untilRedis(DEGRADED);
    expect(await rotate()).toBe(3);
    redis.thaw();
    await untilRedis(SERVING);
    await traffic.end();
  });

  test("the provider and Redis down together; then a new replica starts from Redis alone", async () => {
    const fleet = await startUnderTraffic();
    const { provider, redis, replicas, config, traffic } = fleet;
    await fleet.rotate();
    const rotatedAtMs = Date.now();
    provider.behave = failWith(500);
    await redis.kill();
    await fleet.untilRedis(DEGRADED);
    expect(await fleet.verdicts(await createKey().sign())).toEqual(thrice("jwks_unreachable"));
    await traffic.round();

    await redis.start();
    await fleet.untilPosted();
    const late = await startReady(config);
    const leastAgeMs = Date.now() - rotatedAtMs;
    const [health] = (await late.rpc("Health")).issuers;
    expect(health).toMatchObject({ currentKeys: 1, retiredKeys: 1 });
    expect(Number.parseFloat(health.age) * 1000).toBeGreaterThanOrEqual(leastAgeMs - 50);
    replicas.push(late);
    await traffic.end();
  });

  test("the Redis client is loaded only when it is configured", async () => {
    const [redis, provider, preload] = [await startRedis(), await startProvider(), join(tempDir(), "report.cjs")];
    const report = 'console.error("loaded:", Object.keys(require.cache).some((file) => file.includes("ioredis")))';
    writeFileSync(preload, `process.on("exit", () => ${report});`);
    const run = async (config) => {
      const replica = await startKeyward({ issuers: [provider.issuer()], ...config }, { nodeArgs: ["-r", preload] });
      return (await replica.stop()).stderr;
    };
    expect(await Promise.all([run({}), run({ redis: { url: redis.url } })])).toEqual([
      "loaded: false\n",
      "loaded: true\n",
    ]);
  });

  test("a key file is each replica's own", async () => {
    const [redis, provider] = [await startRedis(), await startProvider()];
    const file = join(tempDir(), "keys.json");
    writeFileSync(file, JSON.stringify({ keys: [provider.key.jwk] }));
    const other = provider.issuer({ name: "other", issuer: "https://other.example" });
    const replica = await startReady({
      issuers: [provider.issuer({ keys: { file } }), other],
      redis: { url: redis.url },
    });
    expect(await replica.verdict(await provider.key.sign())).toBe("allow");
    await expect.poll(() => redis.call("KEYS", "*")).toEqual([expect.stringMatching(/:other:.*:snapshot$/)]);
  });
});
