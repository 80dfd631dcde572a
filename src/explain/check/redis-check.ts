import { openRedisConnection } from "../../redis/connection.js";
import { durabilityWarnings } from "../../redis/durability.js";
import { asRedisError } from "../../redis/errors.js";
import type { RedisConfig } from "../../redis/settings.js";

export interface RedisReport {
  readonly ok: boolean;
  readonly error: string;
  readonly warnings: readonly string[];
}

/** Connects and logs in as the service does, and only reads. Durability matters only to a Redis that holds the store. */
export async function checkRedis(config: RedisConfig, holdsStore: boolean): Promise<RedisReport> {
  const connection = openRedisConnection(config);
  try {
    const warnings = await durabilityWarnings(connection);
    return { ok: true, error: "", warnings: holdsStore ? warnings : [] };
  } catch (error) {
    return { ok: false, error: asRedisError(error).message, warnings: [] };
  } finally {
    connection.close();
  }
}
