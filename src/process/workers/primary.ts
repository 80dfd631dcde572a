import { AggregatorRegistry, Gauge, Registry } from "prom-client";
import type { Config } from "../../config/schema.js";
import type { KeyFeed } from "../../keys/key-provider.js";
import { encodeSnapshot } from "../../keys/snapshot-codec.js";
import { closeIssuers, feedId, MAX_FIRST_LOAD_WAIT_MS, type OpenFeed, openIssuers } from "../../service/issuers.js";
import type { Legacy } from "../../store/revocation-cache.js";
import type { Logs } from "../../telemetry/log.js";
import { every, systemClock } from "../../util/clock.js";
import { createKeeper } from "../key-manager.js";
import type { Replica } from "../replica.js";
import { createPool, type WorkerChannel } from "./pool.js";
import { ANSWER_TIMEOUT_MS } from "./protocol.js";

const REDIS_HEALTH_PERIOD_MS = 500;
/** A reload may wait for the first keys of a new issuer. */
const RELOAD_TIMEOUT_MS = MAX_FIRST_LOAD_WAIT_MS + ANSWER_TIMEOUT_MS;

/** A replica of several workers. This process serves nothing: it fetches keys once for all, and hands out connections. */
export async function startPrimary(initial: Config, logs: Logs): Promise<Replica> {
  const clock = systemClock;
  const registry = new Registry();
  const keeper = await createKeeper(initial, { clock, logs, registry });
  const feeds = new Map<string, KeyFeed>();
  const latestWaits = new WeakMap<KeyFeed, Promise<void>>();
  let config = initial;
  let started = false;

  function share(id: string, feed: KeyFeed, workers: readonly WorkerChannel[]): void {
    const state = { snapshot: encodeSnapshot(feed.snapshot()), breaker: feed.breaker() };
    for (const worker of workers) worker.tell("feed", id, state);
  }

  const openShared: OpenFeed = async (issuer, snapshot) => {
    const id = feedId(issuer);
    const feed = await keeper.openFeed(issuer, snapshot);
    const unsubscribe = feed.subscribe(() => share(id, feed, pool.workers()));
    feeds.set(id, feed);
    share(id, feed, pool.workers());
    return {
      ...feed,
      close() {
        unsubscribe();
        feeds.delete(id);
        return feed.close();
      },
    };
  };

  /** Each worker bounds its own waiters, and together they may have more than a feed takes. Those share the latest wait. */
  function awaitKid(feed: KeyFeed, kid: string, requestId: string | undefined): Promise<void> | undefined {
    const wait = feed.awaitKid(kid, requestId);
    if (wait === "overloaded") return latestWaits.get(feed);
    if (wait) latestWaits.set(feed, wait);
    return wait;
  }

  async function legacies(): Promise<Legacy[]> {
    const found: Legacy[] = [];
    if (!started) return found;
    await pool.onAll(async (worker) => {
      const legacy = await worker.ask(ANSWER_TIMEOUT_MS, "legacy");
      if (legacy) found.push(legacy);
    });
    return found;
  }

  async function metrics(): Promise<string> {
    // A worker that is starting or dying is left out.
    const answers = await Promise.all(
      pool.workers().map((worker) => worker.ask(ANSWER_TIMEOUT_MS, "metrics").catch(() => [])),
    );
    return AggregatorRegistry.aggregate([await registry.getMetricsAsJSON(), ...answers]).metrics();
  }

  const pool = createPool({
    size: config.workers,
    log: logs.log,
    methodsFor: (worker) => ({
      hello() {
        for (const [id, feed] of feeds) share(id, feed, [worker()]);
        worker().tell("redisHealth", keeper.redisHealth());
        return config;
      },
      async awaitKids(id, kids, requestId) {
        const feed = feeds.get(id);
        // The worker may not have had the newest snapshot when it asked.
        const known = (kid: string): boolean =>
          Boolean(feed?.snapshot().byKid.has(kid) && clock.now() < feed.snapshot().staleAtMs);
        await Promise.all(kids.filter((kid) => !known(kid)).map((kid) => feed && awaitKid(feed, kid, requestId)));
      },
      awaitKeys: async (id, requestId) => void (await feeds.get(id)?.awaitKeys(requestId)),
      refresh: async (id, requestId) => feeds.get(id)?.refresh(requestId),
      doubtKid: (id, kid, requestId) => feeds.get(id)?.doubtKid(kid, requestId),
      use: (id, requestId) => feeds.get(id)?.use(clock.now(), requestId),
      metrics,
      legacies,
      syncWorkers: () => pool.onAll((each) => each.ask(ANSWER_TIMEOUT_MS, "sync")),
    }),
  });
  const alive: Gauge = new Gauge({
    name: "keyward_workers",
    help: "Workers that are running",
    registers: [registry],
    collect: () => alive.set(pool.workers().length),
  });
  const stopRelaying =
    config.redis &&
    every(clock, REDIS_HEALTH_PERIOD_MS, () => {
      for (const worker of pool.workers()) worker.tell("redisHealth", keeper.redisHealth());
    });
  let issuers = await openIssuers(config.issuers, openShared);
  const addresses = await pool.start();
  started = true;

  return {
    addresses,
    async reload(next) {
      const previous = issuers;
      issuers = await openIssuers(next.issuers, openShared, previous);
      config = next;
      logs.log.level = next.logLevel;
      await pool
        .onAll((worker) => worker.ask(RELOAD_TIMEOUT_MS, "reload", next))
        .finally(() => closeIssuers(previous, issuers));
    },
    async stop() {
      await pool.stop(config.shutdown.delayMs + config.shutdown.timeoutMs + ANSWER_TIMEOUT_MS);
      stopRelaying?.();
      await closeIssuers(issuers);
      await keeper.close();
    },
  };
}
