import type { RedisConfig } from "../config/redis-schema.js";
import { type Boards, openBoards } from "../keys/shared/redis-key-store.js";
import { openLink } from "../redis/connection.js";
import { durabilityWarnings } from "../redis/durability.js";
import type { DependencyHealth } from "../service/health.js";
import type { Logger } from "../telemetry/log.js";
import { every, systemClock } from "../util/clock.js";

/** Redis's settings can change while it runs. */
const INSPECTION_PERIOD_MS = 60_000;

/** A replica's place among the others. */
export interface Fleet {
  readonly boardOf: Boards["of"];
  health(): DependencyHealth;
  close(): void;
}

/** `holdsStore`: what is in Redis cannot be fetched again, so its settings matter. */
export function joinFleet(config: RedisConfig, { log, holdsStore }: { log: Logger; holdsStore: boolean }): Fleet {
  let warnings: string[] = [];

  async function inspect(): Promise<void> {
    if (!holdsStore) return;
    const found = await durabilityWarnings(link).catch(() => warnings);
    for (const warning of found) if (!warnings.includes(warning)) log.warn({ event: "redis_unsafe" }, warning);
    warnings = found;
  }

  const link = openLink(config, {
    onChange(error) {
      if (error) return log.warn({ event: "redis_down", error: error.message }, "this replica fetches keys for itself");
      log.info({ event: "redis_up" }, "connected to Redis");
      boards.wake();
      void inspect();
    },
  });
  const boards = openBoards(config, link);
  const stopInspecting = every(systemClock, INSPECTION_PERIOD_MS, inspect);

  return {
    boardOf: boards.of,
    health() {
      const { error, answeredAtMs } = link.status();
      const deafness = !error && boards.deafness();
      return {
        status: error ? "not serving" : "serving",
        ageMs: answeredAtMs === undefined ? undefined : Date.now() - answeredAtMs,
        lastError: error?.message ?? "",
        warnings: deafness ? [...warnings, `not subscribed, so changes are found by polling: ${deafness}`] : warnings,
      };
    },
    close() {
      stopInspecting();
      boards.close();
      link.close();
    },
  };
}
