import { hash } from "node:crypto";
import type { IssuerConfig } from "../../config/issuer-schema.js";
import type { RedisConfig } from "../../config/redis-schema.js";
import { type Link, listen } from "../../redis/connection.js";
import { inTime } from "../../redis/errors.js";
import { redisName } from "../../redis/names.js";
import * as scripts from "./redis-scripts.js";
import type { Board } from "./shared-key-store.js";

export interface Boards {
  /** Undefined for a source that is each replica's own. */
  of(issuer: IssuerConfig): Board | undefined;
  /** Any board may have changed unheard. */
  wake(): void;
  /** Why changes are found only by polling. */
  deafness(): string | undefined;
  close(): void;
}

export function openBoards(config: RedisConfig, link: Link): Boards {
  const channel = redisName(config, "keys", "changed");
  const watchers = new Set<{ id: string; onHint: () => void }>();
  const wake = (id?: string): void => {
    for (const watcher of watchers) if (id === undefined || id === watcher.id) watcher.onHint();
  };
  const subscriber = listen(config, channel, wake);

  function of({ rules, source, refresh }: IssuerConfig): Board | undefined {
    if (source.kind === "file" || source.kind === "none") return undefined;
    // Deadlines of retired keys are shared too, so the overlap must agree. The other settings apply as each replica has them.
    // Without the headers, so that a new secret in them loses no retired key.
    const place = { ...source, headers: undefined };
    const id = `${rules.name}:${hash("sha256", JSON.stringify([place, refresh.retiredOverlapMs])).slice(0, 32)}`;
    const keys = ["snapshot", "failure", "lease", "budget"].map((part) => redisName(config, "keys", "v1", id, part));
    return {
      keysTtlMs: config.snapshotTtlMs ?? refresh.maxStaleMs,
      async look(known, claim) {
        const args = [known.keys, known.failure];
        if (claim) args.push(`${claim.leaseMs}`, `${claim.overtakeAfterMs ?? ""}`, claim.onBudget ? "1" : "");
        const call = link.call(async (client) => ({
          askedAt: performance.now(),
          reply: await scripts.look(client, keys, args),
        }));
        const { askedAt, reply } = await (claim ? inTime(claim.patienceMs, call) : call);
        const [now, keysStamp, keysText, failureStamp, failureText, answer, delayMs] = reply;
        return {
          askedAt,
          now: Number(now),
          keys: { stamp: keysStamp, text: keysText ?? undefined },
          failure: { stamp: failureStamp, text: failureText ?? undefined },
          answer,
          delayMs,
        };
      },
      renew: (ticket, leaseMs) => link.call((client) => scripts.renew(client, keys, [ticket, leaseMs])),
      post({ kind, ticket, text, ttlMs, junkStamp = "none", onBudget }) {
        const args = [kind, ticket, text, Math.ceil(ttlMs), junkStamp, onBudget ? "1" : "", channel, id];
        return link.call((client) => scripts.post(client, keys, args));
      },
      watch(onHint) {
        const watcher = { id, onHint };
        watchers.add(watcher);
        return () => void watchers.delete(watcher);
      },
    };
  }

  return { of, wake, deafness: () => subscriber.status().error?.message, close: subscriber.close };
}
