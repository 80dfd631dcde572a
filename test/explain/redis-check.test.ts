import { describe, expect, test } from "vitest";
import { fileIssuer, inspectConfig } from "../support/inspected.js";
import { ADMIN_TOKEN, runCli, startKeyward, writeConfig } from "../support/keyward.js";
import { startProvider } from "../support/provider.js";
import { hasRedis, startRedis } from "../support/redis.js";
import { createKey } from "../support/tokens.js";

describe.skipIf(!hasRedis)("with Redis", () => {
  test("check and explain obey the store, and write nothing", async () => {
    const [redis, provider] = await Promise.all([startRedis(), startProvider()]);
    const config = {
      issuers: [provider.issuer()],
      redis: { url: redis.url },
      store: "redis",
      admin: { token: ADMIN_TOKEN },
    };
    const token = await provider.key.sign();
    const before = await inspectConfig(config);
    expect(before.report).toMatchObject({ ok: false, store: { error: expect.stringContaining("store init") } });
    expect([await before.verdict(token), await redis.call("DBSIZE")]).toEqual(["store_unavailable", 0]);

    await runCli(["store", "init", "-c", writeConfig(config)]);
    const keyward = await startKeyward(config);
    await keyward.admin("RevokeSubject", { issuer: "corp", subject: "user-1" });
    await keyward.stop();

    const writes = async () =>
      (await redis.call("INFO", "all")).match(/^(rdb_changes_since_last_save|cmdstat_publish):.*/gm);
    const written = await writes();
    const { report, verdict } = await inspectConfig(config);
    expect(report).toMatchObject({
      ok: true,
      store: { revocations: 1 },
      redis: { ok: true, warnings: [expect.stringContaining("appendonly")] },
    });
    expect(await verdict(token)).toBe("token_revoked");
    expect(await writes()).toEqual(written);
  });

  test("check fails for a wrong password, without printing it", async () => {
    const redis = await startRedis({ settings: ["requirepass right"] });
    const file = writeConfig({
      issuers: [fileIssuer([createKey().jwk])],
      redis: { url: redis.url, password: "hunter2" },
    });
    const { code, stdout, stderr } = await runCli(["check", "-c", file]);
    expect(code).toBe(1);
    expect(stdout).toMatch(/^redis: FAILED\n +error +Redis refused the user name or password/m);
    expect(stdout + stderr).not.toContain("hunter2");
  });
});
