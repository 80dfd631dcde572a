import { openRedisKeyStores, type RedisKeyStores } from "../keys/shared/redis-key-store.js";
import { openRedisConnection } from "../redis/connection.js";
import { durabilityWarnings } from "../redis/durability.js";
import type { RedisConfig } from "../redis/settings.js";
import type { DependencyHealth } from "../service/health.js";
import type { Logger } from "../telemetry/log.js";
import { every, systemClock } from "../util/clock.js";

/** Redis's settings can change while it runs. */
const INSPECTION_PERIOD_MS = 60_000;

/** A replica's place among the others. */
export interface Fleet {
  readonly sharedStoreOf: RedisKeyStores["of"];
  health(): DependencyHealth;
  close(): void;
}

/** `holdsStore`: what is in Redis cannot be fetched again, so its settings matter. */
export function joinFleet(config: RedisConfig, { log, holdsStore }: { log: Logger; holdsStore: boolean }): Fleet {
  let warnings: string[] = [];

  async function inspect(): Promise<void> {
    if (!holdsStore) return;
    const found = await durabilityWarnings(connection).catch(() => warnings);
    for (const warning of found) if (!warnings.includes(warning)) log.warn({ event: "redis_unsafe" }, warning);
    warnings = found;
  }

  const connection = openRedisConnection(config, {
    onChange(error) {
      if (error) return log.warn({ event: "redis_down", error: error.message }, "this replica fetches keys for itself");
      log.info({ event: "redis_up" }, "connected to Redis");
      sharedStores.wake();
      void inspect();
    },
  });
  const sharedStores = openRedisKeyStores(config, connection);
  const stopInspecting = every(systemClock, INSPECTION_PERIOD_MS, inspect);

  return {
    sharedStoreOf: sharedStores.of,
    health() {
      const { error, answeredAtMs } = connection.status();
      const subscriptionError = !error && sharedStores.subscriptionError();
      return {
        status: error ? "not serving" : "serving",
        ageMs: answeredAtMs === undefined ? undefined : Date.now() - answeredAtMs,
        lastError: error?.message ?? "",
        warnings: subscriptionError
          ? [...warnings, `not subscribed, so changes are found by polling: ${subscriptionError}`]
          : warnings,
      };
    },
    close() {
      stopInspecting();
      sharedStores.close();
      connection.close();
    },
  };
}
