import { expect, test } from "vitest";
import { STORED } from "../support/fleet.js";
import { runCli, writeConfig } from "../support/keyward.js";
import { hasRedis, startRedis } from "../support/redis.js";
import { freePort } from "../support/servers.js";

test.skipIf(!hasRedis)("a Sentinel that is down puts nothing on stderr", async () => {
  const primary = await startRedis();
  const sentinel = await startRedis({
    sentinel: true,
    settings: [`sentinel monitor main 127.0.0.1 ${primary.port} 1`],
  });
  const nodes = [sentinel.address, `127.0.0.1:${await freePort()}`];
  const config = writeConfig({ ...STORED, redis: { sentinel: { name: "main", nodes }, timeout: "10s" } });
  const { code, stderr } = await runCli(["store", "init", "-c", config]);
  expect(code).toBe(0);
  expect(stderr).not.toContain("ioredis");
});
