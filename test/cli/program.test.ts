import { expect, test } from "vitest";
import { findTool } from "../../scripts/tools.js";
import { tempDir } from "../support/cleanup.js";
import { BIN, jsonClient, runCli, startKeyward, writeConfig } from "../support/keyward.js";
import { runProcess, startProcess } from "../support/process.js";
import { startProvider } from "../support/provider.js";

test.skipIf(!findTool("curl"))(
  "keyward dev prints calls that work when pasted, and begins with a token's",
  async () => {
    const dev = startProcess(process.execPath, [BIN, "dev", "--listen", "127.0.0.1:0"]);
    await dev.waitFor(/api-key create.*\n/);
    const lines = dev.stdout().trim().split("\n");
    const paste = async (line) => (await runProcess("sh", ["-c", line])).stdout;
    const lineWith = (text) => lines.find((line) => line.includes(text));
    const firstCall = lineWith("curl");
    expect(dev.stdout().match(/eyJ[\w-]+\.[\w-]+\.[\w-]+/g)).toHaveLength(1);
    expect(JSON.parse(await paste(firstCall))).toMatchObject({
      allow: true,
      mode: "verified",
      principal: { subject: "dev-user" },
    });

    const { kid } = JSON.parse(await paste(lineWith("/rotate")));
    const client = jsonClient(/http:\S+\d/.exec(lines[0])[0]);
    expect(await client.verify(await paste(lineWith("/token")), { roles: { all: ["admin"] } })).toMatchObject({
      allow: true,
      principal: { subject: "user-2", kid },
    });
    expect(JSON.parse(await paste(lineWith("jwks.json"))).keys.map((key) => key.kid)).toEqual([kid]);
    expect(await paste(`${lineWith("/token")} -H 'origin: https://a.example'`)).toBe("not for browsers\n");

    const create = lineWith("api-key create").replace("npx keyward", `'${process.execPath}' '${BIN}'`);
    const { token } = JSON.parse(await paste(`${lineWith("export")}; ${create} --json`));
    expect(await client.verdict(token)).toBe("allow");
    expect(await dev.signal("SIGINT")).toMatchObject({ code: 0, stderr: "" });
  },
);

test.each([
  [["dev", "--listen", "0.0.0.0:0"], /loopback/],
  [["serve", "--nope"], /unknown option/],
  [["nope"], /unknown command/],
  [["serve"], /no config/],
  [["serve", "--config", "missing.yaml"], /does not exist/],
  [[], /Usage/],
])("%j is a usage error", async (args, message) => {
  expect(await runCli(args)).toMatchObject({ code: 2, stderr: expect.stringMatching(message) });
});

test.each([
  [["serve", "--confg", "a.yaml"], ["unknown option '--confg' (Did you mean --config?)"]],
  [["revoke", "subject", "user-1"], ["required option '--issuer <name>' not specified"]],
  [["serve", "--config", "missing.yaml"], ["cannot read missing.yaml: it does not exist"]],
  [["api-key", "list"], ["no admin credential: set KEYWARD_ADMIN_TOKEN, or pass --admin-token-file"]],
  [["nope\u001b[2J"], ["unknown command 'nope\\u001b[2J'"]],
  [
    ["check", "--config", "keyward.yaml"],
    [
      "keyward.yaml:1: cache: must be true or false, or a map such as { tokens: 50000 }",
      "keyward.yaml:2: issuers: must list at least one issuer",
    ],
  ],
])("the errors of %j have the one form: a line each, after the program's name", async (args, messages) => {
  const cwd = tempDir();
  writeConfig("cache: maybe\nissuers: []", cwd);
  const { stderr } = await runCli(args, { cwd });
  expect(stderr).toBe(messages.map((message) => `keyward: ${message}\n`).join(""));
});

test("output that cannot be written is a failure", async () => {
  const full = await runProcess("sh", ["-c", `'${process.execPath}' '${BIN}' dev --listen 127.0.0.1:0 > /dev/full`], {
    env: { TMPDIR: tempDir() },
  });
  expect(full).toMatchObject({ code: 1, stderr: "keyward: cannot write the output: ENOSPC\n" });
});

test("serve warns of variables that a config file makes it ignore", async () => {
  const keyward = await startKeyward(
    { issuers: [(await startProvider()).issuer()] },
    { env: { KEYWARD_AUDIENCE: "other" } },
  );
  expect(keyward.logs("config_warning")).toMatchObject([{ msg: expect.stringContaining("KEYWARD_AUDIENCE") }]);
});

test.each(["/auth", "/auth/keys", "/issuers"])(
  "a base_path of %s, which another route would shadow, is refused",
  async (path) => {
    const file = writeConfig({ api_keys: { issuer: "https://keys.example", audience: "orders", base_path: path } });
    expect(await runCli(["serve", "--config", file])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("api_keys.base_path"),
    });
  },
);
