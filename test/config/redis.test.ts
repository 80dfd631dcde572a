import { expect, test } from "vitest";
import { loadConfig } from "../../dist/src/config/load.js";
import { resolveConfig } from "../support/fleet.js";

const redisOf = async (redis) => (await resolveConfig({ redis })).redis;

test("an empty section means the Redis on this machine", async () => {
  expect(await redisOf({})).toEqual({
    topology: { kind: "standalone", nodes: [{ host: "127.0.0.1", port: 6379 }] },
    db: 0,
    prefix: "keyward",
    timeoutMs: 1000,
    waitReplicas: 0,
  });
});

test("a URL gives address, login, database and TLS, as plain data", async () => {
  const redis = await redisOf({ url: "rediss://us%40er:p%2Fw%23@[::1]:7000/3", snapshot_ttl: "1h" });
  expect(JSON.parse(JSON.stringify(redis))).toMatchObject({
    topology: { nodes: [{ host: "::1", port: 7000 }] },
    username: "us@er",
    password: "p/w#",
    db: 3,
    tls: {},
    snapshotTtlMs: 3_600_000,
  });
});

test("the environment can name Redis", async () => {
  const env = {
    KEYWARD_ISSUER: "https://issuer.example",
    KEYWARD_AUDIENCE: "orders",
    KEYWARD_REDIS_URL: "redis://:pw@localhost",
    KEYWARD_REDIS_PREFIX: "blue",
  };
  expect((await loadConfig({}, env)).redis).toMatchObject({ password: "pw", prefix: "blue", username: undefined });
});

const nodes = ["127.0.0.1:7000"];

test.each([
  [{ url: "http://:hunter2@localhost" }, "redis.url: must be redis[s]://"],
  [{ url: "redis://:hunter2#@localhost" }, "percent-encoded"],
  [{ url: "redis://:hunter2%@localhost" }, "percent-encoded"],
  [{ url: "redis://localhost/zero" }, "redis.url: must be"],
  [{ url: "redis://localhost?password=hunter2" }, "redis.url: must be"],
  [{ url: "redis://:hunter2@localhost", password: "hunter2" }, "redis.password: is also in the url"],
  [{ url: "redis://localhost", cluster: { nodes } }, "takes one of url, sentinel and cluster"],
  [{ cluster: { nodes }, db: 1 }, "redis.db: cannot be chosen in a cluster"],
  [{ cluster: { nodes: [] } }, "must not be empty"],
  [{ sentinel: { nodes } }, "redis.sentinel.name: is required"],
  [{ sentinel: { name: "main", nodes, username: "u" } }, "needs a password"],
  [{ url: "rediss://localhost", tls: false }, "cannot be off"],
  [{ server_name: "redis.example" }, "needs tls: true"],
  [{ tls: true, ca_file: "absent.pem" }, "it does not exist"],
  [{ tls: true, client_key: "keyward.yaml" }, "client_cert and client_key together"],
  [{ prefix: "a}b" }, "redis.prefix: must be"],
])("%j is refused, and no password is quoted", async (redis, error) => {
  const { message } = await redisOf(redis).catch((error) => error);
  expect(message).toContain(error);
  expect(message).not.toContain("hunter2");
});
