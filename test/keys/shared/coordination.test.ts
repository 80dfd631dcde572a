import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { importJwk } from "../../../dist/src/keys/jwk/public-key.js";
import { FetchError } from "../../../dist/src/keys/key-source.js";
import { createLocalKeyProvider } from "../../../dist/src/keys/refresh/local-key-provider.js";
import { openRedisKeyStores } from "../../../dist/src/keys/shared/redis-key-store.js";
import { openRedisConnection } from "../../../dist/src/redis/connection.js";
import { systemClock } from "../../../dist/src/util/clock.js";
import { defer } from "../../support/cleanup.js";
import { resolveConfig } from "../../support/fleet.js";
import { hasRedis, startRedis } from "../../support/redis.js";
import { createKey } from "../../support/tokens.js";

const HOUR_MS = 3_600_000;
const KEYS = Object.fromEntries(["a", "b", "c"].map((kid) => [kid, importJwk(createKey({ kid }).jwk)]));
const never = () => new Promise(() => {});
const refuse = () => Promise.reject(new FetchError("unreachable", "403", { refused: true }));

/** Such as "b a-": b is current, a is retired. */
const kidsOf = (keyProvider) =>
  keyProvider
    .snapshot()
    .keys.map(({ key, retiresAtMs }) => key.kid + (Number.isFinite(retiresAtMs) ? "-" : ""))
    .join(" ");
const deadlineOf = (keyProvider, kid) => keyProvider.snapshot().byKid.get(kid)[0].retiresAtMs;
const until = (keyProviders, kids) => expect.poll(() => keyProviders.map(kidsOf)).toEqual(keyProviders.map(() => kids));

describe.skipIf(!hasRedis)("key providers that share a Redis", () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });

  /** `join` adds a key provider. Set `before` on it to delay or fail its fetches, which have read `kids` by then. */
  async function createWorld(common = {}, redisSettings = {}) {
    const prefix = randomUUID();
    const config = await resolveConfig({ redis: { url: redis.url, prefix, timeout: "10s", ...redisSettings } });
    const [issuer] = config.issuers;
    const world = { kids: ["a"], extra: {}, fetches: 0, before: undefined, join, key };

    async function key(part) {
      const [snapshot] = await redis.call("KEYS", `{${prefix}}:*:snapshot`);
      world.base ??= snapshot.replace(/snapshot$/, "");
      return world.base + part;
    }

    async function join({
      skewMs = 0,
      before = undefined,
      wrap = (sharedStore) => sharedStore,
      source = {},
      ...own
    } = {}) {
      const settings = { ...issuer.refresh, unknownKidWaitMs: 20_000, timeoutMs: 20_000, ...common, ...own };
      const connection = openRedisConnection(config.redis);
      const sharedStores = openRedisKeyStores(config.redis, connection);
      const replica = { before, reports: [] };
      async function fetch() {
        world.fetches++;
        const keys = world.kids.map((kid) => KEYS[kid]);
        await (replica.before ?? world.before)?.();
        return { keys, skipped: [], ...world.extra };
      }
      const keyProvider = createLocalKeyProvider({
        source: { fetch },
        settings,
        clock: { ...systemClock, now: () => Date.now() + skewMs },
        sharedStore: wrap(sharedStores.of({ ...issuer, source: { ...issuer.source, ...source }, refresh: settings })),
        onRefresh: (report) => replica.reports.push(report),
      });
      defer(() => Promise.all([keyProvider.close(), sharedStores.close(), connection.close()]));
      if (!own.hasty) await keyProvider.awaitKeys();
      return Object.assign(replica, keyProvider, { hangUp: connection.close });
    }
    return world;
  }

  /** A world whose replicas have loaded, with no fetch counted. */
  async function fleetOf(replicas, common = {}) {
    const world = await createWorld(common);
    const keyProviders = await Promise.all(replicas.map(world.join));
    await expect.poll(() => world.key("snapshot")).toBeDefined();
    expect(world.fetches).toBe(1);
    world.fetches = 0;
    return { world, keyProviders };
  }

  function hold(replica) {
    let release;
    const entered = new Promise((enter) => {
      replica.before = () => {
        replica.before = undefined;
        enter();
        return new Promise((resolve) => {
          release = resolve;
        });
      };
    });
    return { entered, release: () => release() };
  }

  /** A shared key store that can be cut off. */
  function cuttable() {
    const line = { cut: false };
    const guard =
      (call) =>
      (...args) =>
        line.cut ? Promise.reject(new Error("cut")) : call(...args);
    line.wrap = (sharedStore) => ({
      ...sharedStore,
      read: guard(sharedStore.read),
      renew: guard(sharedStore.renew),
      publish: guard(sharedStore.publish),
    });
    return line;
  }

  test("a kid that another replica is fetching costs no second fetch, however slow the first", async () => {
    const { world, keyProviders } = await fleetOf([{}, {}, {}]);
    world.kids = ["b"];
    const held = hold(keyProviders[0]);
    void keyProviders[0].awaitKid("b");
    await held.entered;
    const waits = keyProviders.map((keyProvider) => keyProvider.awaitKid("b"));
    await sleep(2500); // Longer than any lease.
    held.release();
    await Promise.all(waits);
    expect(keyProviders.map(kidsOf)).toEqual(["b a-", "b a-", "b a-"]);
    expect(world.fetches).toBe(1);
    expect(keyProviders[1].reports.at(-1)).toMatchObject({
      trigger: "peer",
      requestId: keyProviders[0].reports.at(-1).requestId,
    });
  });

  test("a fetch elsewhere that began before the kid existed does not count against it", async () => {
    const { world, keyProviders } = await fleetOf([{}, {}]);
    const held = hold(keyProviders[0]);
    void keyProviders[0].refresh();
    await held.entered;
    world.kids = ["b"];
    const wait = keyProviders[1].awaitKid("b");
    await sleep(50);
    held.release();
    await wait;
    expect([kidsOf(keyProviders[1]), world.fetches]).toEqual(["b a-", 2]);
  });

  test("a kid that was just fetched elsewhere is found although the message was lost", async () => {
    const { world, keyProviders } = await fleetOf([
      {},
      { wrap: (sharedStore) => ({ ...sharedStore, watch: () => () => {} }) },
    ]);
    world.kids = ["b"];
    await keyProviders[0].awaitKid("b");
    await keyProviders[1].awaitKid("b");
    expect([kidsOf(keyProviders[1]), world.fetches]).toEqual(["b a-", 1]);
    world.kids = ["c"];
    await keyProviders[0].refresh();
    await until(keyProviders, "c b- a-");
  });

  test("a request during the first load gets a kid that is newer than the shared snapshot", async () => {
    const { world } = await fleetOf([{}]);
    world.kids = ["b"];
    const late = await world.join({ hasty: true });
    await late.awaitKid("b");
    expect(kidsOf(late)).toBe("b a-");
  });

  test("a holder that is alive but stuck is overtaken, and its late answer replaces nothing", async () => {
    const { world, keyProviders } = await fleetOf([{}, { unknownKidWaitMs: 3000 }]);
    const held = hold(keyProviders[0]);
    const stuck = keyProviders[0].refresh();
    await held.entered;
    world.kids = ["b"];
    await keyProviders[1].awaitKid("b");
    expect(kidsOf(keyProviders[1])).toBe("b a-");
    await until(keyProviders, "b a-");
    held.release();
    await stuck;
    expect([...keyProviders, await world.join()].map(kidsOf)).toEqual(["b a-", "b a-", "b a-"]);
  });

  test("a holder that dies with the last of the rate limit does not use it up", async () => {
    const { world, keyProviders } = await fleetOf([{}, {}]);
    for (const kid of ["x", "y"]) await keyProviders[0].awaitKid(kid);
    world.kids = ["b"];
    const held = hold(keyProviders[0]);
    void keyProviders[0].awaitKid("b");
    await held.entered;
    keyProviders[0].hangUp();
    await keyProviders[1].awaitKid("b");
    expect(kidsOf(keyProviders[1])).toBe("b a-");
  });

  test("an older fetch that ends later, on a replica whose clock is ahead, replaces nothing", async () => {
    const line = cuttable();
    const { world, keyProviders } = await fleetOf([{ skewMs: HOUR_MS, wrap: line.wrap }, { skewMs: -HOUR_MS }]);
    line.cut = true;
    const held = hold(keyProviders[0]);
    const older = keyProviders[0].refresh();
    await held.entered;
    await sleep(300);
    world.kids = ["b"];
    await keyProviders[1].refresh();
    held.release();
    await older;
    line.cut = false;
    await until(keyProviders, "b a-");
    expect(kidsOf(await world.join())).toBe("b a-");
  });

  test("what a replica fetched while it was cut off reaches the others afterwards", async () => {
    const line = cuttable();
    const { world, keyProviders } = await fleetOf([{ wrap: line.wrap }, {}]);
    line.cut = true;
    world.kids = ["b"];
    await sleep(300);
    await keyProviders[0].awaitKid("b");
    expect(keyProviders.map(kidsOf)).toEqual(["b a-", "a"]);
    line.cut = false;
    await until(keyProviders, "b a-");
    expect(world.fetches).toBe(1);
  });

  test("age and deadlines are true on a replica whose clock is hours off, and refreshes never extend them", async () => {
    const { world, keyProviders } = await fleetOf([{ skewMs: 5 * HOUR_MS }]);
    world.kids = ["b"];
    await keyProviders[0].refresh();
    const deadlineMs = deadlineOf(keyProviders[0], "a");
    const late = await world.join({ skewMs: -5 * HOUR_MS });
    await until([late], "b a-");
    const apartMs = (read) => Math.abs(read(keyProviders[0]) - read(late) - 10 * HOUR_MS);
    expect(apartMs((keyProvider) => deadlineOf(keyProvider, "a"))).toBeLessThan(2000);
    expect(apartMs((keyProvider) => keyProvider.snapshot().staleAtMs)).toBeLessThan(2000);
    world.kids = ["b", "c"];
    await late.refresh();
    await until(keyProviders, "b c a-");
    expect(deadlineOf(keyProviders[0], "a")).toBeLessThanOrEqual(deadlineMs);
  });

  test("a retired key outlives the snapshot of a replica that never knew it", async () => {
    const line = cuttable();
    const { world, keyProviders } = await fleetOf([{ wrap: line.wrap }]);
    line.cut = true;
    await redis.call("DEL", await world.key("snapshot"));
    await sleep(300);
    world.kids = ["b"];
    expect(kidsOf(await world.join())).toBe("b");
    line.cut = false;
    await until(keyProviders, "b a-");
  });

  test("a key that was switched off goes everywhere at once, also the last", async () => {
    const { world, keyProviders } = await fleetOf([{}, {}]);
    Object.assign(world, { kids: [], extra: { authoritative: true } });
    await keyProviders[0].refresh();
    await until(keyProviders, "");
    expect([...keyProviders[1].snapshot().expiredKids]).toEqual(["a"]);
  });

  test("an on-demand source is fetched once for all, and only on demand", async () => {
    const { world, keyProviders } = await fleetOf([{}, {}, {}], { onDemand: true, intervalMs: 2000 });
    world.kids = ["b"];
    await sleep(2300);
    expect(world.fetches).toBe(0);
    await Promise.all(keyProviders.map((keyProvider) => keyProvider.awaitKeys()));
    expect([...keyProviders.map(kidsOf), world.fetches]).toEqual(["b a-", "b a-", "b a-", 1]);
  });

  test("the rate limit for unknown kids is the fleet's, and what it puts off is fetched once for all", async () => {
    const { world, keyProviders } = await fleetOf([{}, {}, {}]);
    for (let kid = 0; kid < 12; kid++) await keyProviders[kid % 3].awaitKid(`unknown-${kid}`);
    expect(world.fetches).toBe(3);
    world.kids = ["b"];
    await until(keyProviders, "b a-");
    expect(world.fetches).toBe(4);
  });

  test("one stale token on every replica costs one fetch, and leaves room in the rate limit for a rotation", async () => {
    const { world, keyProviders } = await fleetOf([{}, {}, {}, {}]);
    for (const keyProvider of keyProviders) await keyProvider.awaitKid("gone");
    expect(world.fetches).toBe(1);
    world.kids = ["b"];
    await keyProviders[3].awaitKid("b");
    expect(kidsOf(keyProviders[3])).toBe("b a-");
  });

  test("in an outage the breaker opens for all, once a second replica has failed too", async () => {
    const { world, keyProviders } = await fleetOf([{}, {}, {}, {}], { intervalMs: 1500 });
    world.before = refuse;
    await expect
      .poll(() => keyProviders.every((keyProvider) => keyProvider.breaker().openedAtMs !== undefined))
      .toBe(true);
    await Promise.all(keyProviders.map((keyProvider) => keyProvider.awaitKid("b")));
    expect([...keyProviders.map(kidsOf), world.fetches]).toEqual(["a", "a", "a", "a", 2]);
    Object.assign(world, { before: undefined, kids: ["b"] });
    await keyProviders[3].refresh();
    await until(keyProviders, "b a-");
    expect(keyProviders.map((keyProvider) => keyProvider.snapshot().failure ?? keyProvider.breaker().failures)).toEqual(
      [0, 0, 0, 0],
    );
  });

  test("one replica that is refused holds back no other, and is served by them", async () => {
    const { world, keyProviders } = await fleetOf([{}, {}]);
    keyProviders[0].before = refuse;
    world.kids = ["b"];
    await Promise.all(keyProviders.map((keyProvider) => keyProvider.awaitKid("b")));
    expect(kidsOf(keyProviders[1])).toBe("b a-");
    await until(keyProviders, "b a-");
    expect(keyProviders[0].snapshot().failure).toBeUndefined();
  });

  test.each([[{ source: { url: "http://127.0.0.1:1/other" } }], [{ retiredOverlapMs: 0 }]])(
    "a replica with %j trades no keys",
    async (difference) => {
      const { world } = await fleetOf([{}]);
      expect(kidsOf(await world.join({ ...difference, before: refuse }))).toBe("");
      expect(kidsOf(await world.join({ intervalMs: HOUR_MS, before: never }))).toBe("a");
    },
  );

  test("a snapshot stays in Redis for snapshot_ttl", async () => {
    const world = await createWorld({}, { snapshot_ttl: "10m" });
    await world.join();
    await expect.poll(async () => redis.call("TTL", await world.key("snapshot"))).toBeGreaterThan(500);
    expect(await redis.call("TTL", await world.key("snapshot"))).toBeLessThanOrEqual(600);
  });

  const planted = { jwk: KEYS.c.jwk, named: true };
  test.each([
    ["a later version", () => ({ version: 2 })],
    ["a ticket from the future", ({ ticket }) => ({ ticket: ticket + HOUR_MS * 1000 })],
    ["a fetch in the future", ({ fetchedAtMs }) => ({ fetchedAtMs: fetchedAtMs + HOUR_MS })],
    ["no keys", () => ({ keys: [] })],
    ["a private key", () => ({ keys: [planted, { jwk: { ...KEYS.b.jwk, d: "AQAB" }, named: true }] })],
    ["two keys under a kid", () => ({ keys: [planted, { jwk: { ...KEYS.b.jwk, kid: "c" }, named: true }] })],
    ["too much text", () => ({ padding: "x".repeat(5_000_000) })],
  ])("a snapshot with %s is not taken, and is replaced", async (_, spoil) => {
    const { world, keyProviders } = await fleetOf([{}]);
    const key = await world.key("snapshot");
    const good = JSON.parse(await redis.call("GET", key));
    const junk = { ...good, ticket: good.ticket + 1, keys: [planted] };
    await redis.call("SET", key, JSON.stringify({ ...junk, ...spoil(junk) }));
    keyProviders.push(await world.join());
    await expect.poll(async () => (await redis.call("GET", key)).includes('"kid":"a"')).toBe(true);
    expect(keyProviders.map(kidsOf)).toEqual(["a", "a"]);
  });

  test("a lease, rate limit and failure that would never end block nothing", async () => {
    const { world, keyProviders } = await fleetOf([{}]);
    const [ticket, farMs] = [Date.now() * 1000, Date.now() + 1000 * HOUR_MS];
    const failure = { version: 1, ticket, requestId: "", durationMs: 0, kind: "unreachable", message: "", failures: 9 };
    const open = { retryAtMs: farMs, openedAtMs: 1, replica: "other", confirmed: true };
    await redis.call("SET", await world.key("failure"), JSON.stringify({ ...failure, ...open }));
    await redis.call("SET", await world.key("budget"), farMs);
    for (const [kid, expiry] of [
      ["b", []],
      ["c", ["PX", HOUR_MS]],
    ]) {
      await redis.call("SET", await world.key("lease"), "1!", ...expiry);
      world.kids = [kid];
      await keyProviders[0].awaitKid(kid);
      expect(kidsOf(keyProviders[0])[0]).toBe(kid);
    }
  });
});
