import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { decodeJwt } from "jose";
import { beforeAll, describe, expect, test } from "vitest";
import { serverOf } from "../../dist/src/cli/commands/connect.js";
import { readExpiry } from "../../dist/src/cli/io/option-values.js";
import { findTool } from "../../scripts/tools.js";
import { adminConfig, openTestStore, startAdmin, UNKNOWN_KID } from "../support/admin.js";
import { createAuthority } from "../support/certificates.js";
import { tempDir } from "../support/cleanup.js";
import { ADMIN_TOKEN, BIN, jsonClient, runCli, startKeyward } from "../support/keyward.js";
import { startProcess } from "../support/process.js";
import { failWith, startProvider } from "../support/provider.js";
import { freePort, startHttp } from "../support/servers.js";
import { apiKeyRecord } from "../support/store-contract.js";
import { createKey, nowSeconds } from "../support/tokens.js";

const HOSTILE = "a\u001b[2J\n\u009b\u202eé";
const SHOWN = "a\\u001b[2J\\u000a\\u009b\\u202eé";

let provider;
let keyward;
beforeAll(async () => {
  provider = await startProvider();
  keyward = await startAdmin({ issuers: [provider.issuer()], public_listen: "127.0.0.1:0" });
});

/** A command is its words, or one string of them. */
function cli(command, { env, input } = {}) {
  const args = Array.isArray(command) ? command : command.split(" ");
  return runCli(args, { input, env: { KEYWARD_SERVER: keyward.url, KEYWARD_ADMIN_TOKEN: ADMIN_TOKEN, ...env } });
}

async function output(command, options) {
  const result = await cli(command, options);
  expect(result).toMatchObject({ code: 0 });
  return result.stdout;
}

const json = async (command, options) => JSON.parse(await output(`${command} --json`, options));
const failure = (code, text) => ({ code, stdout: "", stderr: expect.stringContaining(text) });

test("the command that `keyward dev` prints works with the variables that it prints", async () => {
  const dev = startProcess(process.execPath, [BIN, "dev", "--listen", "127.0.0.1:0"]);
  const [, variables, command] = await dev.waitFor(/export (.*)\n\s*npx keyward (.*)\n/);
  const env = Object.fromEntries(variables.split(" ").map((pair) => pair.split("=")));
  const token = (await output(command, { env })).trim();
  expect(await jsonClient(env.KEYWARD_SERVER).verify(token)).toMatchObject({ principal: { subject: "user-2" } });
  expect(decodeJwt(token).exp).toBeCloseTo(nowSeconds() + 30 * 86_400, -3);
  await dev.signal("SIGTERM");
});

test("api-key create, get and revoke", async () => {
  const { kid, token, apiKey } = await json(
    'api-key create --subject user-1 --name CI --scope a b --scope c --claims {"plan":1} --expires-at 2099-01-01T01:00:00+01:00',
  );
  expect(decodeJwt(token)).toMatchObject({ sub: "user-1", scope: "a b c", plan: 1 });
  expect(apiKey).toMatchObject({ name: "CI", revoked: false, expiresAt: "2099-01-01T00:00:00Z" });
  expect(await json(`api-key get ${kid}`)).toEqual({ apiKey });
  expect(await output(`api-key revoke ${token}`)).toBe(`Revoked API key ${kid} of user-1.\n`);
  expect(await keyward.verdict(token)).toBe("kid_not_found");
  expect(await output(`api-key get ${kid}`)).toMatch(/^state +revoked$/m);
});

test("api-key list follows the pages, and no stored text acts on the terminal", async () => {
  const records = Array.from({ length: 230 }, () => apiKeyRecord({ subject: "user-2", name: HOSTILE }));
  await (await openTestStore(keyward.storePath)).putApiKeys(records);
  const [all, table, none] = await Promise.all([
    output("api-key list --subject user-2 --json"),
    output("api-key list --subject user-2 --limit 101"),
    json("api-key list --subject nobody"),
  ]);
  expect(JSON.parse(all).apiKeys).toMatchObject(records.toReversed().map(({ kid }) => ({ kid, name: HOSTILE })));
  expect(all).toMatch(/^[ -~]+\n$/);
  const [heading, ...rows] = table.trimEnd().split("\n");
  expect(heading.split(/ +/)).toEqual(["KID", "STATE", "CREATED", "EXPIRES", "SUBJECT", "NAME", "SCOPES"]);
  expect(rows.map((row) => row.split(/ +/)[5])).toEqual(Array(101).fill(SHOWN));
  expect(none).toEqual({ apiKeys: [] });
});

test("revoke key, token, subject, list and delete", async () => {
  const tokens = await Promise.all([
    createKey({ kid: "-key" }).sign(),
    provider.key.sign({ jti: "jti-1" }),
    provider.key.sign({ jti: "jti-2", exp: 4_070_908_800 }),
    provider.key.sign({ sub: "user-3" }),
  ]);
  const [, , whole, { revocation }] = await Promise.all([
    output("revoke key --issuer corp -- -key"),
    output("revoke token jti-1 --issuer corp --expires-in 2h"),
    json("revoke token - --issuer corp", { input: `Bearer ${tokens[2]}\r\n` }),
    json("revoke subject user-3 --issuer corp"),
  ]);
  expect(whole.revocation).toMatchObject({ jti: "jti-2", expiresAt: "2099-01-01T00:00:00Z" });
  const verdicts = await Promise.all(tokens.map((token) => keyward.verdict(token)));
  expect(verdicts).toEqual(["key_revoked", "token_revoked", "token_revoked", "token_revoked"]);
  expect(await output("revoke list --issuer corp")).toMatch(
    new RegExp(`^${revocation.id} +subject +corp .* user-3$`, "m"),
  );
  await output(`revoke delete ${revocation.id}`);
  expect(await keyward.verdict(tokens[3])).toBe("allow");
});

test("refresh fetches, keys shows current and retired keys, and a failed refresh exits 1", async () => {
  const [old, next] = [createKey(), createKey({ kid: "next" })];
  provider.keys = [provider.key, old];
  await keyward.must("RefreshKeys");
  provider.keys = [provider.key, next];
  expect(await output("refresh")).toMatch(/^corp +serving +2 +1 +0 +closed +-$/m);
  const open = { env: { KEYWARD_ADMIN_TOKEN: undefined } };
  const [table, { issuers }] = await Promise.all([
    output("keys", open),
    json(`keys --issuer corp --server ${keyward.publicUrl}`, open),
  ]);
  expect(table).toMatch(new RegExp(`^corp +${old.kid} +P-256 +ES256 +retired +\\d{4}-`, "m"));
  expect(issuers[0].keys).toContainEqual({ key: next.jwk, state: "KEY_STATE_CURRENT" });

  provider.behave = failWith(403);
  expect(await cli("refresh --json")).toMatchObject({ code: 1, stdout: expect.stringContaining("403") });
  provider.behave = undefined;
});

test("watch prints the keys and their changes, outlives a restart, and ends cleanly", async () => {
  const own = await startProvider();
  const config = { listen: `127.0.0.1:${await freePort()}`, issuers: [own.issuer()] };
  const first = await startAdmin(config);
  await first.must("RefreshKeys");
  const start = (...args) => startProcess(process.execPath, [BIN, "watch", "--server", first.url, ...args]);
  const [text, lines] = [start(), start("--json", "--issuer", "corp")];
  await Promise.all([text.waitFor(new RegExp(`corp current ${own.key.kid}\n`)), lines.waitFor(/"sequence":"1"/)]);
  await first.must("RevokeKey", { issuer: "corp", kid: own.key.kid });
  await Promise.all([text.waitFor(new RegExp(`corp revoked ${own.key.kid}\n`)), lines.waitFor(/REVOKED.*\n/)]);
  expect(JSON.parse(lines.stdout().trimEnd().split("\n").at(-1))).toMatchObject({ changes: [{ kid: own.key.kid }] });
  expect(await cli(`keys --server ${first.url}`)).toMatchObject(failure(1, "corp: the issuer has no keys"));

  await first.signal("SIGKILL");
  own.keys = [createKey({ kid: "after" })];
  await startAdmin(config);
  await text.waitFor(/corp (current|added) after\n/);
  expect(await text.signal("SIGINT")).toMatchObject({ code: 0, stderr: expect.stringContaining("reconnecting") });
});

test("the credential may come from a file as Windows saves it, which wins over the variable", async () => {
  const file = join(tempDir(), "token");
  writeFileSync(file, `\ufeff${ADMIN_TOKEN}\r\n`, "utf16le");
  const listed = await json(`revoke list --issuer other --admin-token-file ${file}`, {
    env: { KEYWARD_ADMIN_TOKEN: "x" },
  });
  expect(listed).toEqual({ revocations: [] });
});

test.each([
  ["api-key create --subject user-1", 2, "--expires-in or --expires-at is required"],
  ["api-key create --subject user-1 --expires-in 1d --claims [", 2, "claims_json: must be a JSON object"],
  ["api-key list --subject=", 2, "--subject: must not be empty"],
  [`api-key get ${UNKNOWN_KID}`, 1, "no API key has it (not_found)"],
  ["revoke subject user-1", 2, "--issuer"],
  ["revoke token - --issuer corp", 2, "standard input does not hold a JWT"],
  ["watch --issuer nobody", 1, "no issuer has this name"],
  ["refresh", 2, "no admin credential", { KEYWARD_ADMIN_TOKEN: undefined }],
  ["refresh", 1, "missing or wrong (unauthenticated)", { KEYWARD_ADMIN_TOKEN: "wrong" }],
])("%s exits %d: %s", async (command, code, message, env = {}) => {
  expect(await cli(command, { env })).toMatchObject(failure(code, message));
});

test("a service that is down, silent, public or hostile gets a message of its own", async () => {
  const down = await startHttp(() => {});
  const silent = await startHttp(() => {});
  const hostile = await startHttp((_, response) => {
    response.writeHead(500, { "content-type": "application/json" });
    response.end(JSON.stringify({ code: "internal", message: HOSTILE }));
  });
  down.close();
  const commands = [
    [`watch --server ${down.url}`, "ECONNREFUSED"],
    [`watch --server ${silent.url} --timeout 200ms`, "did not answer in time"],
    [`refresh --server ${silent.url} --timeout 200ms`, "did not answer in time"],
    [`refresh --server ${keyward.publicUrl}`, "serves no admin calls"],
    [`keys --server ${hostile.url}`, SHOWN],
  ];
  const results = await Promise.all(commands.map(([command]) => cli(command)));
  expect(results).toMatchObject(commands.map(([, message]) => failure(1, message)));
});

test("the credential goes in clear only to an address that is plainly loopback, unless allowed", async () => {
  // The test's own server, in a spelling that does not count as loopback.
  const command = `revoke list --server http://[::ffff:127.0.0.1]:${keyward.port}`;
  expect(await cli(command)).toMatchObject(failure(2, "--allow-http"));
  expect(await cli(`${command} --allow-http`)).toMatchObject({ stderr: expect.not.stringContaining("--allow-http") });
});

test("the server is the option, else the variable, else the default", () => {
  const env = { KEYWARD_SERVER: "https://b.example/prefix" };
  expect(serverOf({ server: "https://a.example" }, env).href).toBe("https://a.example/");
  expect(serverOf({}, env).href).toBe("https://b.example/prefix");
  expect(serverOf({}, { KEYWARD_SERVER: "" }).href).toBe("http://127.0.0.1:8080/");
  for (const server of ["", "localhost:8080", "ftp://a.example", "https://user:secret@a.example"]) {
    expect(() => serverOf({ server }, env)).toThrow(/^--server: must be an http or https URL/);
  }
});

test.each([
  { expiresIn: "30" },
  { expiresIn: "-1d" },
  { expiresIn: "9999999d" },
  { expiresAt: "2031-01-31" },
  { expiresAt: "2031-01-31T00:00:00" },
  { expiresAt: "2031-02-30T00:00:00Z" },
  { expiresAt: "01/02/2031" },
])("the expiry %j is refused, and not guessed at", (options) => {
  expect(() => readExpiry(options)).toThrow(/^--expires-(in|at): must/);
});

describe.skipIf(!findTool("openssl"))("over TLS", () => {
  test("the service is verified, and a client certificate is presented", async () => {
    const authority = createAuthority();
    const [server, client] = [authority.issue(), authority.issue()];
    const tls = { cert: server.certFile, key: server.keyFile, client_ca: authority.caFile };
    const { url } = await startKeyward(adminConfig({ tls }));
    const list = `api-key list --json --server ${url}`;
    const trusting = `${list} --ca-file ${authority.caFile}`;
    const commands = [
      `${trusting} --client-cert ${client.certFile} --client-key ${client.keyFile}`,
      list,
      trusting,
      `${trusting} --client-cert ${client.certFile} --client-key ${server.keyFile}`,
    ];
    expect(await Promise.all(commands.map((command) => cli(command)))).toMatchObject([
      { code: 0, stdout: '{"apiKeys":[]}\n' },
      failure(1, "pass --ca-file"),
      failure(1, `the call to ${url} failed`),
      failure(2, "are not a PEM certificate and its key"),
    ]);
  });
});
