import { copyFileSync, existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { adminConfig, openTestStore, startAdmin, storeFixture, withFileLimit } from "../support/admin.js";
import { tempDir } from "../support/cleanup.js";
import { BIN, runCli, writeConfig } from "../support/keyward.js";
import { runProcess } from "../support/process.js";
import { apiKeyRecord } from "../support/store-contract.js";

const SAMPLE = readFileSync(storeFixture("export.jsonl"), "utf8");
const entriesOf = (text) => text.split("\n").slice(1);

function setUp({ filled = false } = {}) {
  const dir = tempDir();
  const config = writeConfig(adminConfig(), dir);
  const path = join(dir, "keyward.db");
  if (filled) copyFileSync(storeFixture("keyward.db"), path);
  const store = (args, input) => runCli(["store", ...args, "--config", config], { cwd: dir, input });
  return { dir, config, path, store };
}

test("export makes no store; init makes one, once", async () => {
  const { dir, store } = setUp();
  expect(await store(["export", "backup"])).toMatchObject({ code: 1, stderr: expect.stringContaining("no store at") });
  expect(readdirSync(dir)).toEqual(["keyward.yaml"]);
  expect(await store(["init", "--json"])).toMatchObject({ code: 0, stdout: '{"created":true}\n' });
  expect(await store(["init"])).toMatchObject({ code: 0, stdout: expect.stringContaining("exists") });
});

test("export writes a private file, replaces one only when forced, and never the store", async () => {
  const { dir, path, store } = setUp({ filled: true });
  const backup = join(dir, "backup");
  writeFileSync(backup, "older");
  expect(await store(["export", "backup"])).toMatchObject({ code: 2, stderr: expect.stringContaining("--force") });
  expect(readFileSync(backup, "utf8")).toBe("older");
  expect(await store(["export", path, "--force"])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("itself"),
  });
  expect(await store(["export", "backup", "--force", "--json"])).toMatchObject({
    code: 0,
    stdout: '{"apiKeys":3,"revocations":4}\n',
  });
  expect(entriesOf(readFileSync(backup, "utf8"))).toEqual(entriesOf(SAMPLE));
  expect(statSync(backup).mode & 0o777).toBe(0o600);
});

test("an export that finds no room fails, and leaves the older backup and no other file", async () => {
  const { dir, config, path } = setUp();
  await (await openTestStore(path)).putApiKeys(Array.from({ length: 2000 }, () => apiKeyRecord()));
  const backups = tempDir();
  const backup = join(backups, "backup");
  writeFileSync(backup, "older");
  const command = [process.execPath, BIN, "store", "export", "-c", config];
  const [shell, ...limit] = withFileLimit(200);
  expect(await runProcess(shell, [...limit, ...command, backup, "--force"])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("cannot write"),
  });
  expect([readdirSync(backups), readFileSync(backup, "utf8")]).toEqual([["backup"], "older"]);
  const redirected = await runProcess(shell, [...limit, "sh", "-c", '"$@" > out', "sh", ...command], { cwd: dir });
  expect(redirected).toMatchObject({ code: 1, stderr: expect.not.stringContaining("Exported") });
});

test("a running service's store moves through a pipe into another's, and is in force there", async () => {
  const [from, to] = await Promise.all([startAdmin(), startAdmin()]);
  const { token } = await from.createApiKey();
  expect(await to.verdict(token)).toBe("kid_not_found");
  const { stdout: input, stderr } = await runCli(["store", "export", "-c", from.file]);
  expect(stderr).toContain("Exported 1 API key and 0 revocations");
  expect(await runCli(["store", "import", "-c", to.file, "-"], { input })).toMatchObject({ code: 0 });
  await expect.poll(() => to.verdict(token)).toBe("allow");
});

test("import writes nothing for a faulty file, a missing one, or a dry run", async () => {
  const { path, store } = setUp();
  const [cut, missing, dry] = await Promise.all([
    store(["import", "-"], SAMPLE.slice(0, -20)),
    store(["import", "nothing.jsonl"]),
    store(["import", storeFixture("export.jsonl"), "--dry-run"]),
  ]);
  expect(cut).toMatchObject({ code: 1, stderr: expect.stringMatching(/line 9: .*Nothing was imported/) });
  expect(missing).toMatchObject({ code: 2, stderr: expect.stringContaining("no such file") });
  expect(dry).toMatchObject({ code: 0, stdout: "The export is whole: 3 API keys and 4 revocations.\n" });
  expect(existsSync(path)).toBe(false);
});

test("a config without a store is a usage error", async () => {
  const config = writeConfig({ issuers: [{ name: "corp", issuer: "https://issuer.example", audience: "orders" }] });
  expect(await runCli(["store", "init", "-c", config])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("the config has no store"),
  });
});
