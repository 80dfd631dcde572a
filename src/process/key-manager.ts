import type { Registry } from "prom-client";
import type { Config } from "../config/schema.js";
import type { DependencyHealth } from "../service/health.js";
import { localFeeds, type OpenFeed } from "../service/issuers.js";
import { createKeyTelemetry } from "../telemetry/key-telemetry.js";
import type { Logs } from "../telemetry/log.js";
import type { Clock } from "../util/clock.js";

/** The part of a replica that fetches keys. There is one, however many workers there are. */
export interface Keeper {
  readonly openFeed: OpenFeed;
  /** Undefined without `redis` in the config. */
  redisHealth(): DependencyHealth | undefined;
  /** Feeds are closed by whoever opened them. */
  close(): Promise<void>;
}

export interface KeeperOptions {
  readonly clock: Clock;
  readonly logs: Logs;
  readonly registry: Registry;
}

export async function createKeeper(config: Config, { clock, logs, registry }: KeeperOptions): Promise<Keeper> {
  const holdsStore = config.store?.kind === "redis";
  const fleet =
    config.redis && (await import("./redis-fleet.js")).joinFleet(config.redis, { log: logs.log, holdsStore });
  return {
    openFeed: localFeeds(config, clock, createKeyTelemetry(registry, logs, clock), fleet?.boardOf),
    redisHealth: () => fleet?.health(),
    close: async () => fleet?.close(),
  };
}
