import { describe, expect, test } from "vitest";
import { kmsWith, serveKms } from "../../support/kms.js";
import { hasRedis, startRedis } from "../../support/redis.js";

describe.skipIf(!hasRedis)("Cloud KMS in a fleet", () => {
  async function startPair(version) {
    const [kms, { url }] = await Promise.all([kmsWith(2), startRedis()]);
    const start = () => serveKms(kms, { version }, { store: "sqlite", redis: { url, timeout: "10s" } });
    return { kms, replicas: [await start(), await start()] };
  }

  test("a pinned version is fetched once, and goes everywhere when it is disabled", async () => {
    const { kms, replicas } = await startPair("1");
    const token = await kms.sign(1);
    expect([await replicas[1].verdict(token), kms.count("GetPublicKey")]).toEqual(["allow", 1]);
    kms.setState(1, "DISABLED");
    await replicas[0].refresh();
    await expect.poll(() => replicas[1].verdict(token)).toBe("token_expired");
  });

  test("a replica that cannot download a key that it took from another does not drop it", async () => {
    const { kms, replicas } = await startPair("enabled");
    kms.fail("GetPublicKey", "UNAVAILABLE");
    expect(await replicas[1].refresh()).toMatchObject({ currentKeys: 2 });
  });
});
