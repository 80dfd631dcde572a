import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { createAuthority } from "../support/certificates.js";
import { checkTraffic, createStore, SERVING, STORED, seedStore, startFleet, thrice } from "../support/fleet.js";
import { startKeyward } from "../support/keyward.js";
import { hasRedis, startCluster, startRedis, startSentinel } from "../support/redis.js";
import { freePort } from "../support/servers.js";
import { revocation } from "../support/store-contract.js";
import { createKey } from "../support/tokens.js";

const PASSWORD = "p@ss/word-for-tests";

/** A rotation takes one fetch, and a revocation reaches all. */
async function expectOneService({ provider, replicas, verdicts, untilHealth }) {
  await untilHealth(({ status }) => status, SERVING);
  const [key, before] = [createKey(), provider.requests.length];
  provider.keys = [key];
  const token = await key.sign();
  expect(await verdicts(token)).toEqual(thrice("allow"));
  expect(provider.requests.length - before).toBe(1);
  await expect
    .poll(() => replicas[1].admin("RevokeKey", { issuer: "corp", kid: key.kid }))
    .toHaveProperty("revocation");
  await expect.poll(() => verdicts(token)).toEqual(thrice("key_revoked"));
}

/** Kills the primary of a fleet that waits for one replica of Redis. `promote` follows. */
async function failOver(fleet, primary, promote) {
  const { cases } = await seedStore(fleet);
  const traffic = checkTraffic(fleet.replicas, cases);
  await expectOneService(fleet);
  await primary.kill();
  await promote();
  const write = async () => (await fleet.replicas[0].admin("RevokeKey", { issuer: "corp", kid: "kid-1" })).message;
  await expect.poll(write, { timeout: 40_000 }).toContain("only 0 of 1 Redis replicas");
  return traffic;
}

describe.skipIf(!hasRedis)("three replicas under traffic", () => {
  test("through a Sentinel failover", async () => {
    const { primary, config } = await startSentinel({ password: PASSWORD });
    const fleet = await startFleet({ ...config, wait_replicas: 1 }, STORED);
    const traffic = await failOver(fleet, primary, () => {});
    await primary.start();
    await expect
      .poll(async () => /master_link_status:up/.test(await primary.call("INFO", "replication")), { timeout: 40_000 })
      .toBe(true);
    await expectOneService(fleet);
    await traffic.end();
    const wrong = { sentinel: { ...config.sentinel, password: "wrong" } };
    await expect(createStore(wrong)).rejects.toThrow("the Sentinels refused the login");
    const unknown = { sentinel: { ...config.sentinel, name: "other" } };
    await expect(createStore(unknown)).rejects.toThrow("no Sentinel names a primary");
  }, 120_000);

  test("on a three-node Cluster, through the loss of the node that has our keys", async () => {
    const cluster = await startCluster();
    const owner = await cluster.ownerOf("keyward");
    const standby = await cluster.addReplica(owner);
    const other = cluster.nodes.find((node) => node !== owner);
    const fleet = await startFleet(
      { cluster: { nodes: [other.address] }, prefix: "keyward", wait_replicas: 1 },
      STORED,
    );
    const traffic = await failOver(fleet, owner, () => standby.call("CLUSTER", "FAILOVER", "TAKEOVER"));
    await cluster.addReplica(standby, owner);
    await expectOneService(fleet);
    await traffic.end();
    await expect(createStore({ url: other.url, prefix: "keyward" })).rejects.toThrow("redis.cluster must be set");
  }, 120_000);

  test("over TLS with a client certificate, as the ACL user of the manual", async () => {
    const manual = readFileSync(new URL("../../docs/deployment.md", import.meta.url), "utf8");
    const rules = /^ACL SETUSER keyward on >PASSWORD (.*)$/m.exec(manual)[1];
    const authority = createAuthority();
    const redis = await startRedis({
      tls: { ...authority.issue(), caFile: authority.caFile },
      settings: [`user keyward on >${PASSWORD} ${rules}`, "requirepass other", "appendonly yes"],
      login: { password: "other" },
    });
    const { certFile, keyFile } = authority.issue();
    const address = `127.0.0.1:${redis.tlsPort}`;
    const secure = {
      url: `rediss://keyward:${encodeURIComponent(PASSWORD)}@${address}/2`,
      prefix: "keyward",
      ca_file: authority.caFile,
      client_cert: certFile,
      client_key: keyFile,
    };
    const fleet = await startFleet(secure, STORED);
    const traffic = checkTraffic(fleet.replicas, (await seedStore(fleet)).cases);
    await expectOneService(fleet);
    await traffic.end();
    await fleet.untilHealth(({ redis }) => redis.warnings ?? [], []);
    expect(await redis.call("ACL", "LOG")).toEqual([]);
    expect(await redis.call("INFO", "keyspace")).toMatch(/^# Keyspace\s+db2:\S+\s+$/);

    for (const [change, cause] of [
      [{ ca_file: createAuthority().caFile }, /CERT|SIGNATURE/],
      [{ server_name: "other.example" }, "ERR_TLS_CERT_ALTNAME_INVALID"],
      [{ prefix: "other" }, "lacks a permission"],
      [{ url: secure.url.replace(/2$/, "99") }, "refused a command"],
      [{ url: `rediss://${address}` }, "wants a password"],
    ]) {
      await expect(createStore({ ...secure, ...change })).rejects.toThrow(cause);
    }

    await redis.call("ACL", "SETUSER", "keyward", "-info", "resetchannels");
    const limited = await startKeyward(fleet.config);
    await expect
      .poll(async () => (await limited.rpc("Health")).redis.warnings)
      .toEqual([expect.stringContaining("does not tell"), expect.stringMatching(/polling.*NOPERM/)]);
    await expectOneService(fleet);

    const refused = await startKeyward({ ...fleet.config, redis: { ...secure, url: secure.url.replace("@", "x@") } });
    const health = async () => JSON.stringify(await refused.rpc("Health"));
    await expect.poll(health).toContain("refused the user name or password");
    for (const text of [await health(), ...[refused, limited, ...fleet.replicas].map(({ output }) => output())]) {
      expect(text).not.toContain("word-for-tests");
    }
  }, 120_000);
});

test.skipIf(!hasRedis)("Sentinel and Cluster work over TLS, with a password", async () => {
  const authority = createAuthority();
  const tls = { ...authority.issue(), caFile: authority.caFile };
  const common = ["tls-auth-clients no", `requirepass ${PASSWORD}`];
  const start = (settings, sentinel = false) =>
    startRedis({ tls, sentinel, settings: [...common, ...settings], login: { password: PASSWORD } });
  const primary = await start([]);
  const monitor = [`sentinel monitor main 127.0.0.1 ${primary.tlsPort} 1`, `sentinel auth-pass main ${PASSWORD}`];
  const sentinel = await start(["tls-replication yes", ...monitor], true);
  const node = await start(["cluster-enabled yes", "tls-cluster yes", `cluster-port ${await freePort()}`]);
  await node.call("CLUSTER", "ADDSLOTSRANGE", 0, 16_383);
  await expect.poll(() => node.call("CLUSTER", "INFO")).toContain("cluster_state:ok");

  for (const topology of [
    { sentinel: { name: "main", nodes: `127.0.0.1:${sentinel.tlsPort}`, password: PASSWORD } },
    { cluster: { nodes: `127.0.0.1:${node.tlsPort}` } },
  ]) {
    const redis = { ...topology, tls: true, password: PASSWORD };
    const store = await (await createStore({ ...redis, ca_file: authority.caFile })).open();
    expect(await store.putRevocations([revocation()])).toEqual([revocation()]);
    await expect(createStore(redis)).rejects.toThrow(/cannot reach Redis|no Sentinel/);
  }
});
