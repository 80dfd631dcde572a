import { randomBytes } from "node:crypto";
import { listen, openRedisConnection, type RedisConnection } from "../../redis/connection.js";
import { RedisError } from "../../redis/errors.js";
import { redisName } from "../../redis/names.js";
import type { Script } from "../../redis/script.js";
import type { RedisConfig } from "../../redis/settings.js";
import type { Cancel } from "../../util/clock.js";
import { StoreError, StoreMissingError, StoreUnavailableError } from "../store.js";
import { KEY_NAMES, type Reply } from "./scripts.js";

type Call = <Result>(script: Script<Reply<Result>>, args?: readonly (string | number)[]) => Promise<Result>;

/** Runs the store's scripts. Every failure is a `StoreError`. */
export interface Calls {
  readonly read: Call;
  /** Resolves once Redis, and `wait_replicas` of its replicas, have it. */
  readonly write: Call;
  watch(onChange: () => void): Cancel;
  close(): void;
}

/** Enough that no two writes ever share one. */
const MARK_BYTES = 12;

export const damaged = (what: string): StoreError => new StoreError(`the store in Redis is damaged: ${what}`);

export function openCalls(config: RedisConfig): Calls {
  const { waitReplicas, timeoutMs } = config;
  const keys = KEY_NAMES.map((name) => redisName(config, "store", name));
  const channel = redisName(config, "store", "changed");
  const reader = openRedisConnection(config);
  // WAIT holds up its connection, and must not hold up the reads.
  const writer = waitReplicas > 0 ? openRedisConnection(config) : reader;
  const connections = new Set<RedisConnection>([reader, writer]);

  return {
    read: (script, args = []) => resultOf(reader.call((client) => script(client, keys, args))),
    write: (script, args = []) =>
      resultOf(
        writer.call(async (client) => {
          const reply = await script(client, keys, [randomBytes(MARK_BYTES).toString("base64url"), channel, ...args]);
          const confirmed =
            waitReplicas > 0 && reply[0] === "ok" ? await client.wait(waitReplicas, timeoutMs) : undefined;
          if (confirmed === undefined || confirmed >= waitReplicas) return reply;
          throw new RedisError(
            `only ${confirmed} of ${waitReplicas} Redis replicas confirmed the write, so a failover may undo it; repeat it`,
          );
        }, 2 * timeoutMs),
      ),
    watch(onChange) {
      const subscriber = listen(config, channel, onChange);
      connections.add(subscriber);
      return subscriber.close;
    },
    close() {
      for (const connection of connections) connection.close();
    },
  };
}

async function resultOf<Result>(call: Promise<Reply<Result>>): Promise<Result> {
  const reply = await call.catch((error: RedisError) => {
    throw new StoreUnavailableError(error.message);
  });
  if (reply[0] === "ok") return reply[1];
  if (reply[0] === "damaged") throw damaged(`${reply[1]} was evicted, deleted or altered`);
  if (reply[0] === "missing") throw new StoreMissingError();
  if (reply[0] === "filling") {
    throw new StoreUnavailableError("an import into the store in Redis has not ended; if it broke off, run it again");
  }
  throw new StoreError("the store in Redis has the format of another version of Keyward");
}
