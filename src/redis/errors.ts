import { errorCode } from "../util/errors.js";

/** Redis cannot be used. The message is ours: Redis's own may quote a command's arguments, a password among them. */
export class RedisError extends Error {
  override readonly name = "RedisError";
}

const REPLIES: Record<string, string> = {
  NOAUTH: "Redis wants a password",
  WRONGPASS: "Redis refused the user name or password",
  NOPERM: "the Redis user lacks a permission",
  READONLY: "this Redis is a replica, not the primary",
  MASTERDOWN: "this Redis is a replica, not the primary",
  MOVED: "another node of a Redis Cluster has our keys; redis.cluster must be set to follow them",
  ASK: "our keys are moving to another node of the Redis Cluster",
  TRYAGAIN: "our keys are moving to another node of the Redis Cluster",
  CLUSTERDOWN: "the Redis Cluster is down",
  LOADING: "Redis is loading its data",
  BUSY: "Redis is busy with a script",
  OOM: "Redis is out of memory",
  MISCONF: "Redis cannot write to its disk",
  NOREPLICAS: "Redis has too few replicas to take writes",
};

/** The word that an error reply begins with; undefined for a failure that is not a reply. */
export function replyCode(error: unknown): string | undefined {
  if (!(error instanceof Error) || error.name !== "ReplyError") return undefined;
  // A refusal inside a script comes wrapped, in a form that differs between versions.
  if (/user executing the script|ACL failure/.test(error.message)) return "NOPERM";
  return error.message.match(/[A-Z]{3,12}/g)?.find((word) => word in REPLIES) ?? "ERR";
}

export function asRedisError(error: unknown): RedisError {
  if (error instanceof RedisError) return error;
  const reply = replyCode(error);
  if (reply) return new RedisError(`${REPLIES[reply] ?? "Redis refused a command"} (${reply})`);
  const message = error instanceof Error ? error.message : "";
  if (message.startsWith("All sentinels")) {
    const refused = /NOAUTH|WRONGPASS|NOPERM/.test(message);
    return new RedisError(refused ? "the Sentinels refused the login" : "no Sentinel names a primary for Redis");
  }
  const code = errorCode(error);
  return new RedisError(code === "Error" ? "the connection to Redis was lost" : `cannot reach Redis (${code})`);
}

/**
 * Rejects if `work` takes longer. An answer that came in time, while this process was busy, still counts. ioredis's
 * `commandTimeout` and `socketTimeout` fire before such an answer is read, so a pause here would pass for a dead Redis.
 */
export function inTime<T>(timeoutMs: number, work: Promise<T>, onLate?: (error: RedisError) => void): Promise<T> {
  return new Promise((resolve, reject) => {
    let settled = false;
    const giveUp = (): void => {
      if (settled) return;
      const error = new RedisError(`Redis did not answer within ${timeoutMs} ms`);
      reject(error);
      onLate?.(error);
    };
    const timer = setTimeout(() => setImmediate(giveUp), timeoutMs);
    work.then(resolve, reject).finally(() => {
      settled = true;
      clearTimeout(timer);
    });
  });
}
