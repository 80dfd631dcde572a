import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { calculateJwkThumbprint } from "jose";
import { describe, expect, test } from "vitest";
import { revocationId } from "../../dist/src/store/store.js";
import { openTestStore, startAdmin } from "../support/admin.js";
import { tempDir } from "../support/cleanup.js";
import { STORED, startFleet, thrice } from "../support/fleet.js";
import { watchKeys } from "../support/grpc.js";
import { fileIssuer, inspectConfig } from "../support/inspected.js";
import { ADMIN_TOKEN, runCli, startKeyward, writeConfig } from "../support/keyward.js";
import { startProvider } from "../support/provider.js";
import { hasRedis, startRedis } from "../support/redis.js";
import { createKey } from "../support/tokens.js";

const pemOf = (key) => key.pair.publicKey.export({ format: "pem", type: "spki" });
const renamed = (key, kid) => createKey({ kid, pair: key.pair });
const published = async (keyward) =>
  (await keyward.rpc("GetJwks", { issuer: "corp" })).keys?.map(({ kid }) => kid) ?? [];
const revokeKey = (keyward, kid) => keyward.must("RevokeKey", { issuer: "corp", kid });

describe("in a PEM file, which has no kids", () => {
  test("a token's kid revokes the key under every kid, until the one entry is deleted", async () => {
    const key = createKey({ kid: "2024-a" });
    const thumbprint = await calculateJwkThumbprint(key.jwk);
    const keyward = await startAdmin({ workers: 2, issuers: [fileIssuer(pemOf(key), { allow_missing_kid: true })] });
    const tokens = await Promise.all(["2024-a", "x", thumbprint, undefined].map((kid) => key.sign({}, { kid })));
    const verdicts = () => Promise.all(tokens.map((token) => keyward.verdict(token)));
    expect(await verdicts()).toEqual(Array(4).fill("allow"));

    const { revocation, warnings } = await revokeKey(keyward, "2024-a");
    expect(warnings).toEqual([expect.stringContaining(thumbprint)]);
    expect([await verdicts(), await published(keyward)]).toEqual([Array(4).fill("key_revoked"), []]);
    expect((await keyward.must("ListRevocations")).revocations).toEqual([revocation]);
    expect(await keyward.metric("keyward_revocations", { kind: "key" })).toBe(1);

    await keyward.must("DeleteRevocation", { id: revocation.id });
    expect([await verdicts(), await published(keyward)]).toEqual([Array(4).fill("allow"), [thumbprint]]);
    expect(await (await openTestStore(keyward.storePath)).listRevocations({ limit: 10 })).toEqual([]);
  });

  test("the file's next key works, also if the call is repeated, and the old one stays revoked in a copy of the store", async () => {
    const [old, next] = [createKey({ kid: "2024-a" }), createKey()];
    const issuer = fileIssuer(pemOf(old));
    const keyward = await startAdmin({ issuers: [issuer] });
    await revokeKey(keyward, "2024-a");
    writeFileSync(issuer.keys.file, pemOf(next));
    const token = await next.sign();
    await expect.poll(() => keyward.verdict(token)).toBe("allow");
    const { warnings } = await revokeKey(keyward, "2024-a");
    expect(warnings).toEqual([expect.stringContaining(`${await calculateJwkThumbprint(next.jwk)} is not revoked`)]);
    expect(await keyward.verdict(token)).toBe("allow");

    const [config, dir] = [{ issuers: [fileIssuer(pemOf(old))], store: { sqlite: "copy.db" } }, tempDir()];
    const { stdout: input } = await runCli(["store", "export", "-c", keyward.file]);
    expect((await runCli(["store", "import", "-", "-c", writeConfig(config, dir)], { input })).code).toBe(0);
    expect(await (await startKeyward(config, { dir })).verdict(await renamed(old, "x").sign())).toBe("key_revoked");
  });

  /** Writes an entry as earlier releases did, tied to no key. Resolves to the store's folder. */
  async function storeWith(target) {
    const dir = tempDir();
    const entry = { kind: "key", issuer: "corp", target, revokedAtMs: 1 };
    await (await openTestStore(join(dir, "keyward.db"))).putRevocations([{ ...entry, id: revocationId(entry) }]);
    return dir;
  }

  test("check warns of an entry that is tied to no key", async () => {
    const { report } = await inspectConfig(
      { issuers: [fileIssuer(pemOf(createKey()))] },
      { dir: await storeWith("2024-a") },
    );
    expect(report.warnings).toEqual([expect.stringContaining("revoke it again")]);
  });

  test("an entry for the member that a JSON document has its PEM in holds for any kid", async () => {
    const key = createKey();
    const { verdict } = await inspectConfig(
      { issuers: [fileIssuer({ alg: "ES256", value: pemOf(key) })] },
      { dir: await storeWith("value") },
    );
    expect(await verdict(await key.sign())).toBe("key_revoked");
  });
});

test("a key that a set lists twice is revoked under both kids, and under one that it gets later", async () => {
  const [key, other] = [createKey({ kid: "k1" }), createKey({ kid: "other" })];
  const provider = await startProvider({ keys: [key, renamed(key, "k2"), other] });
  const twin = provider.issuer({ name: "twin", issuer: "https://twin.example" });
  const keyward = await startAdmin({ issuers: [provider.issuer({ refresh: { retired_overlap: "0s" } }), twin] });
  const token = await renamed(key, "k2").sign();
  expect(await keyward.verdict(token)).toBe("allow");
  const watch = watchKeys(keyward.address, "corp");
  await expect.poll(() => watch.messages).toHaveLength(1);
  await keyward.must("RefreshKeys");

  expect((await revokeKey(keyward, "k1")).warnings).toEqual(["issuer twin has the same key; revoke it there too"]);
  expect([await keyward.verdict(token), await published(keyward)]).toEqual(["key_revoked", ["other"]]);
  expect(await keyward.rpc("GetKeyForKid", { issuer: "corp", kid: "k2" })).toMatchObject({ code: "not_found" });
  await expect.poll(watch.changes).toEqual(["revoked k1", "revoked k2"]);

  provider.keys = [renamed(key, "k3"), other];
  await keyward.must("RefreshKeys");
  expect([await keyward.verdict(await provider.keys[0].sign()), await keyward.verdict(await other.sign())]).toEqual([
    "key_revoked",
    "allow",
  ]);
});

test("a key that appears under a revoked kid is tied to it, and one that takes its place is not", async () => {
  const [key, next] = [createKey({ kid: "late" }), createKey({ kid: "late" })];
  const provider = await startProvider();
  const keyward = await startAdmin({ issuers: [provider.issuer({ refresh: { retired_overlap: "0s" } })] });
  const store = await openTestStore(keyward.storePath);
  async function publish(...keys) {
    provider.keys = keys;
    await keyward.must("RefreshKeys");
  }
  const untilEntries = (count) => expect.poll(() => store.listRevocations({ limit: 10 })).toHaveLength(count);
  await revokeKey(keyward, "late");
  await publish(key, renamed(key, "twin"));
  expect(await keyward.verdict(await renamed(key, "twin").sign())).toBe("key_revoked");
  await untilEntries(2);

  // The second entry's pin shows that a round of pinning has seen the new key.
  await revokeKey(keyward, "other");
  await publish(next, createKey({ kid: "other" }));
  await untilEntries(4);
  await publish(renamed(key, "twin"), renamed(next, "next"));
  const verdicts = provider.keys.map(async (one) => keyward.verdict(await one.sign()));
  expect(await Promise.all(verdicts)).toEqual(["key_revoked", "allow"]);
});

test("a thumbprint in another spelling takes effect when its key is listed", async () => {
  const [key, provider] = [createKey(), await startProvider()];
  const keyward = await startAdmin({ issuers: [provider.issuer()] });
  await revokeKey(keyward, Buffer.from(await calculateJwkThumbprint(key.jwk), "base64url").toString("hex"));
  provider.keys = [key];
  const token = await key.sign();
  await expect.poll(() => keyward.verdict(token)).toBe("key_revoked");
});

test("revoking a kid again warns if it has come to name another key", async () => {
  const provider = await startProvider({ keys: [createKey({ kid: "k" })] });
  const keyward = await startAdmin({ issuers: [provider.issuer()] });
  await revokeKey(keyward, "k");
  expect(await revokeKey(keyward, "k")).not.toHaveProperty("warnings");
  provider.keys = [createKey({ kid: "k" })];
  await keyward.must("RefreshKeys");
  expect((await revokeKey(keyward, "k")).warnings).toEqual([expect.stringContaining("that one is revoked too")]);
});

test("the command warns of a kid that the issuer does not have", async () => {
  const key = createKey({ kid: "k1" });
  const { url } = await startAdmin({ issuers: [fileIssuer([key.jwk])] });
  const revoke = (kid) =>
    runCli(["revoke", "key", kid, "--issuer", "corp", "--server", url], { env: { KEYWARD_ADMIN_TOKEN: ADMIN_TOKEN } });
  expect(await revoke("kl")).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("warning: issuer corp has no key with this kid"),
  });
  expect(await revoke("k1")).toMatchObject({ code: 0, stderr: "" });
});

test.skipIf(!hasRedis)("in a fleet, every replica knows the key under its next kid", async () => {
  const { provider, replicas, verdicts } = await startFleet(
    { url: (await startRedis()).url },
    { ...STORED, refresh: { retired_overlap: "0s" } },
  );
  await replicas[0].admin("RevokeKey", { issuer: "corp", kid: provider.key.kid });
  await expect.poll(async () => verdicts(await provider.key.sign())).toEqual(thrice("key_revoked"));
  provider.keys = [renamed(provider.key, "next")];
  expect(await verdicts(await provider.keys[0].sign())).toEqual(thrice("key_revoked"));
});
