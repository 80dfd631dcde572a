import { resolve } from "node:path";
import type { z } from "zod";
import type { RedisConfig, RedisLogin } from "../redis/settings.js";
import type { Address } from "../util/address.js";
import type { JsonObject } from "../util/json.js";
import { isOn, type Report, sectionOf, stringsOf } from "./raw.js";
import { address, duration, flag, integer, name, oneOrMore, readInteger, section, text } from "./scalars.js";

const DEFAULT_NODE: Address = { host: "127.0.0.1", port: 6379 };
const MAX_DB = 65_535;
const TLS_KEYS = ["ca_file", "client_cert", "client_key", "server_name"];

export const redisSchema = section({
  url: text.optional(),
  sentinel: section({
    name: text,
    nodes: oneOrMore(address),
    username: text.optional(),
    password: text.optional(),
  }).optional(),
  cluster: section({ nodes: oneOrMore(address) }).optional(),
  username: text.optional(),
  password: text.optional(),
  db: integer(0, MAX_DB).optional(),
  tls: flag.optional(),
  ca_file: text.optional(),
  client_cert: text.optional(),
  client_key: text.optional(),
  server_name: text.optional(),
  prefix: name.default("keyward"),
  timeout: duration({ min: "10ms", max: "30s" }).prefault("1s"),
  snapshot_ttl: duration({ min: "1s" }).optional(),
  wait_replicas: integer(0, 100).default(0),
});

interface RedisUrl extends RedisLogin {
  readonly node: Address;
  readonly db: number | undefined;
  readonly tls: boolean;
}

/**
 * Undefined unless it is a plain Redis URL. ioredis's own parser takes almost any text, and lets a query set any
 * option.
 */
function readUrl(value: string): RedisUrl | undefined {
  try {
    const { protocol, hostname, port, username, password, pathname, search, hash } = new URL(value);
    const digits = pathname.slice(1);
    const db = readInteger(digits, 0, MAX_DB);
    if (!/^rediss?:$/.test(protocol) || !hostname || port === "0" || search || hash) return undefined;
    if (digits !== "" && db === undefined) return undefined;
    return {
      node: { host: hostname.replace(/^\[|\]$/g, ""), port: Number(port || DEFAULT_NODE.port) },
      username: decodeURIComponent(username) || undefined,
      password: decodeURIComponent(password) || undefined,
      db,
      tls: protocol === "rediss:",
    };
  } catch {
    return undefined;
  }
}

export function resolveRedis(parsed: z.output<typeof redisSchema>, baseDir: string): RedisConfig {
  const { sentinel, cluster } = parsed;
  const url = readUrl(parsed.url ?? "");
  const path = (file: string | undefined): string | undefined => file && resolve(baseDir, file);
  const tls = {
    caFile: path(parsed.ca_file),
    certFile: path(parsed.client_cert),
    keyFile: path(parsed.client_key),
    serverName: parsed.server_name,
  };
  return {
    topology: sentinel
      ? { kind: "sentinel", ...sentinel, username: sentinel.username, password: sentinel.password }
      : { kind: cluster ? "cluster" : "standalone", nodes: cluster?.nodes ?? [url?.node ?? DEFAULT_NODE] },
    username: parsed.username ?? url?.username,
    password: parsed.password ?? url?.password,
    db: parsed.db ?? url?.db ?? 0,
    tls: parsed.tls || url?.tls ? tls : undefined,
    prefix: parsed.prefix,
    timeoutMs: parsed.timeout,
    snapshotTtlMs: parsed.snapshot_ttl,
    waitReplicas: parsed.wait_replicas,
  };
}

/** No message quotes the URL, which may hold a password. */
export function checkRedis(redis: JsonObject, report: Report): void {
  const given = (key: string): boolean => redis[key] !== undefined;
  if (["url", "sentinel", "cluster"].filter(given).length > 1)
    report.error([], "takes one of url, sentinel and cluster");
  const [written] = stringsOf(redis.url);
  const url = readUrl(written ?? "");
  if (written && !url) {
    report.error(["url"], "must be redis[s]://[USER:PASSWORD@]HOST[:PORT][/DB], with the password percent-encoded");
  }
  for (const key of ["username", "password", "db"] as const) {
    if (given(key) && url?.[key] !== undefined) report.error([key], "is also in the url; give it once");
  }
  if (given("cluster") && given("db")) report.error(["db"], "cannot be chosen in a cluster");
  const sentinel = sectionOf(redis.sentinel);
  if (sentinel.username !== undefined && sentinel.password === undefined) {
    report.error(["sentinel", "username"], "needs a password beside it");
  }

  if (url?.tls && given("tls") && !isOn(redis.tls)) report.error(["tls"], "cannot be off with a rediss:// url");
  if (!url?.tls && !isOn(redis.tls)) {
    for (const key of TLS_KEYS.filter(given)) report.error([key], "needs tls: true, or a rediss:// url");
  }
  if (given("client_cert") !== given("client_key")) report.error([], "needs client_cert and client_key together");
  report.certificates({ ca: "ca_file", cert: "client_cert", key: "client_key" }, redis);
}
