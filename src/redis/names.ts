import type { RedisConfig } from "./settings.js";

/** A key or channel. The braces put all of ours in one slot of a Cluster, so that one script may touch several. */
export const redisName = ({ prefix }: RedisConfig, ...parts: string[]): string => [`{${prefix}}`, ...parts].join(":");
