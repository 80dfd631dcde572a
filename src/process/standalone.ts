import { Registry } from "prom-client";
import type { Config } from "../config/schema.js";
import type { Logs } from "../telemetry/log.js";
import { systemClock } from "../util/clock.js";
import { createKeyManager } from "./key-manager.js";
import { type Replica, startServing } from "./replica.js";

/** A replica of one process, which fetches keys and serves. */
export async function startStandalone(config: Config, logs: Logs): Promise<Replica> {
  const basics = { clock: systemClock, logs, registry: new Registry() };
  const keyManager = await createKeyManager(config, basics);
  const serving = await startServing(config, {
    ...basics,
    openKeyProvider: keyManager.openKeyProvider,
    redisHealth: keyManager.redisHealth,
    metrics: () => basics.registry.metrics(),
    syncWorkers: async () => {},
  });
  return { ...serving, stop: () => serving.stop().finally(keyManager.close) };
}
