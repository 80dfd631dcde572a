import { existsSync } from "node:fs";
import type { Config } from "../config/schema.js";
import { type Store, StoreError } from "./store.js";

/**
 * The configured store; undefined when there is none. Loads only the back end that is used.
 * `tolerateOutage`: a Redis that is down or empty is no error here, since the caller will keep asking.
 */
export async function openStore({ store, redis }: Config, { tolerateOutage = false } = {}): Promise<Store | undefined> {
  if (!store) return undefined;
  if (store.kind === "sqlite") return (await import("./sqlite/sqlite-store.js")).openSqliteStore(store.path);
  const opened = await openRedis(redis);
  try {
    if (!tolerateOutage) await opened.head();
    return opened;
  } catch (error) {
    await opened.close();
    throw error;
  }
}

async function openRedis(redis: Config["redis"]) {
  if (!redis) throw new StoreError("store: redis needs a redis section");
  return (await import("./redis/redis-store.js")).openRedisStore(redis);
}

/** Starts an empty store. One that exists is left as it is. */
export async function initStore(config: Config): Promise<"created" | "exists"> {
  if (config.store?.kind === "redis") {
    const store = await openRedis(config.redis);
    return store.init().finally(store.close);
  }
  const existed = config.store?.kind === "sqlite" && existsSync(config.store.path);
  const store = await openStore(config);
  if (!store) throw new StoreError("the config names no store");
  await store.close();
  return existed ? "exists" : "created";
}

/** Writes to the store, and starts it if there is none. No replica takes a new store in Redis for whole before the end. */
export async function fillStore(config: Config, work: (store: Store) => Promise<unknown>): Promise<void> {
  if (config.store?.kind === "redis") {
    const store = await openRedis(config.redis);
    return store.fill(work).finally(store.close);
  }
  const store = await openStore(config);
  if (!store) throw new StoreError("the config names no store");
  await work(store).finally(() => store.close());
}
