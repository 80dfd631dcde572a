import type { Address } from "../util/address.js";

export interface RedisLogin {
  readonly username: string | undefined;
  readonly password: string | undefined;
}

export type RedisTopology =
  | { readonly kind: "standalone" | "cluster"; readonly nodes: readonly Address[] }
  | ({ readonly kind: "sentinel"; readonly nodes: readonly Address[]; readonly name: string } & RedisLogin);

/** The `redis` section of the config, checked and with its defaults filled in. */
export interface RedisConfig extends RedisLogin {
  readonly topology: RedisTopology;
  readonly db: number;
  readonly tls:
    | {
        readonly caFile: string | undefined;
        readonly certFile: string | undefined;
        readonly keyFile: string | undefined;
        readonly serverName: string | undefined;
      }
    | undefined;
  readonly prefix: string;
  /** For connecting, and for each command. */
  readonly timeoutMs: number;
  /** Undefined: the issuer's `max_stale`. */
  readonly snapshotTtlMs: number | undefined;
  /** Replicas of Redis that must have a write to the store before it is acknowledged. */
  readonly waitReplicas: number;
}
