import type { RedisConnection } from "./connection.js";

/** What in Redis's settings may lose the store. It reads INFO, since hosted services forbid CONFIG. */
export async function durabilityWarnings(connection: RedisConnection): Promise<string[]> {
  const info = await connection.call(async (client) => {
    const sections = ["memory", "persistence"].map((section) => client.info(section).catch(unlessRefused));
    return (await Promise.all(sections)).join("\n");
  });
  const policy = /^maxmemory_policy:([\w-]{1,32})/m.exec(info)?.[1];
  const appendOnly = /^aof_enabled:(\d)/m.exec(info)?.[1];
  const warnings = [
    policy && policy !== "noeviction" && `Redis may evict keys (${policy}); set maxmemory-policy noeviction`,
    appendOnly === "0" && "Redis does not persist each write, so a restart loses revocations; set appendonly yes",
    !(policy && appendOnly) && "Redis does not tell (by INFO) whether it evicts keys and persists writes",
  ];
  return warnings.filter((warning) => typeof warning === "string");
}

function unlessRefused(error: Error): string {
  if (error.name !== "ReplyError") throw error;
  return "";
}
