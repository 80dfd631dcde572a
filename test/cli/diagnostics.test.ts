import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { fileIssuer, inspectConfig, inspectKeys } from "../support/inspected.js";
import { ADMIN_TOKEN, runCli, startKeyward, writeConfig } from "../support/keyward.js";
import { failWith, startProvider } from "../support/provider.js";
import { createKey, forge, ISSUER } from "../support/tokens.js";

const key = createKey({ kid: "k1" });
const HOSTILE = "\u001b]0;x\u0007\u009b2J\u202e\nALLOWED";
const UNSEEN = /(?!\n)\p{C}/u;
const API_KEYS = { issuer: "https://keys.example/jwks", audience: "orders" };

describe("keyward explain", () => {
  const configFile = () =>
    writeConfig({ issuers: [fileIssuer([key.jwk])], policies: { reads: { cel: 'request.method == "GET"' } } });

  test("exits 0 for a good token, also one that the shell split, and never prints it", async () => {
    const token = await key.sign();
    const words = ["Bearer", token.slice(0, 70), token.slice(70)];
    const { code, stdout, stderr } = await runCli(["explain", "-c", configFile(), ...words]);
    expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
    expect(stdout).toMatch(/^ok +audience +expected "orders"\n +found +"orders"$/m);
    expect(stdout).toContain("ALLOWED: verified, by issuer corp");
    for (const part of token.split(".")) expect(stdout).not.toContain(part.slice(0, 20));
  });

  test("reads UTF-16 from standard input, applies a policy, and exits 1 with JSON", async () => {
    const input = Buffer.from(`\ufeff${await key.sign()}\r\n`, "utf16le");
    const args = ["explain", "-c", configFile(), "--json", "--policy", "reads", "--method", "POST", "-"];
    const { code, stdout } = await runCli(args, { input });
    expect(code).toBe(1);
    expect(JSON.parse(stdout)).toMatchObject({
      allow: false,
      verified: true,
      reason: "policy_denied",
      httpStatus: 403,
    });
  });

  test("prints nothing that a terminal obeys", async () => {
    const text = await runCli(["explain", "-c", configFile(), forge({ alg: "ES256", kid: HOSTILE }, { sub: HOSTILE })]);
    expect(text.stdout).toMatch(/^DENIED: 401 kid_not_found.*\nLikely fix: /m);
    expect(text.stdout).not.toMatch(/^ALLOWED/m);
    const json = await runCli(["explain", "-c", configFile(), "--json", await key.sign({ sub: HOSTILE })]);
    expect(JSON.parse(json.stdout).principal.subject).toBe(HOSTILE);
    expect(text.stdout + json.stdout).not.toMatch(UNSEEN);
  });

  test("does not repeat a token that looks like an option", async () => {
    const { code, stdout, stderr } = await runCli(["explain", "-c", configFile(), "-Xopaque0123456789"]);
    expect(code).toBe(1);
    expect(stdout + stderr).not.toContain("opaque0123");
  });

  test.each([
    [[], "missing required argument"],
    [["--jsno", "x"], "unknown option --jsno"],
    [["--policy", "raeds", "x"], 'the config has "reads"'],
  ])("exits 2 for %j", async (args, message) => {
    const result = await runCli(["explain", "-c", configFile(), ...args]);
    expect(result).toMatchObject({ code: 2, stdout: "", stderr: expect.stringContaining(message) });
  });
});

describe("keyward check", () => {
  test("lists the keys taken and skipped, from the environment too", async () => {
    const provider = await startProvider({ keys: [key, { jwk: { ...key.jwk, kid: HOSTILE, use: "enc" } }] });
    const env = { KEYWARD_ISSUER: ISSUER, KEYWARD_AUDIENCE: "a", KEYWARD_JWKS_URL: `${provider.jwksUrl}?sig=hidden` };
    const { code, stdout } = await runCli(["check"], { env, cwd: tempDir() });
    expect(code).toBe(0);
    expect(stdout).toMatch(/taken +"k1" +P-256 +ES256\n +skipped .* it is an encryption key\ncheck passed\n$/);
    expect(stdout).not.toMatch(UNSEEN);
    expect(stdout).not.toContain("hidden");
  });

  test("asks every source once, and exits 1 if one fails", async () => {
    const provider = await startProvider();
    provider.behave = failWith(500);
    const file = writeConfig({ issuers: [provider.issuer(), fileIssuer([key.jwk], { name: "b", issuer: "b" })] });
    const { code, stdout } = await runCli(["check", "--config", file, "--json"]);
    expect([code, provider.requests.length]).toEqual([1, 1]);
    expect(JSON.parse(stdout)).toMatchObject({
      ok: false,
      issuers: [
        { name: "corp", ok: false, error: expect.stringContaining("HTTP 500"), fix: expect.stringContaining("down") },
        { name: "b", ok: true, keys: [{ kid: "k1", type: "P-256", algorithms: ["ES256"] }] },
      ],
    });
  });

  test("exits 2 for a faulty config, with the faults in its JSON", async () => {
    const { code, stdout, stderr } = await runCli(["check", "--json", "-c", writeConfig("isuers: []")]);
    expect(code).toBe(2);
    expect(stderr).toContain("did you mean issuers?");
    expect(JSON.parse(stdout)).toEqual({
      ok: false,
      faults: stderr
        .replace(/^keyward: /gm, "")
        .trim()
        .split("\n"),
    });
  });

  test.each([
    [{}, { algorithms: ["RS256"] }, "fits none of the issuer's algorithms"],
    [{ issuer: "https://other.example" }, {}, 'signs only for "https://other.example"'],
  ])("fails when the only key, %j, can verify nothing under %j", async (members, overrides, words) => {
    const { first } = await inspectKeys([{ ...key.jwk, ...members }], overrides);
    expect(first).toMatchObject({ ok: false, keys: [], skipped: [{ reason: expect.stringContaining(words) }] });
  });
});

describe("the store", () => {
  test("is obeyed while a service has it open", async () => {
    const other = createKey({ kid: "k2" });
    const config = { issuers: [fileIssuer([key.jwk, other.jwk])], admin: { token: ADMIN_TOKEN }, api_keys: API_KEYS };
    const keyward = await startKeyward(config);
    const expiresAt = new Date(Date.now() + 7_200_000).toISOString();
    const [kept, revoked] = await Promise.all(
      [1, 2].map(() => keyward.admin("CreateApiKey", { subject: "user-1", expiresAt })),
    );
    await keyward.admin("RevokeApiKey", { kid: revoked.kid });
    await keyward.admin("RevokeKey", { issuer: "corp", kid: "k2" });
    await keyward.admin("RevokeToken", { issuer: "corp", jti: "j1", expiresAt });
    await keyward.admin("RevokeSubject", { issuer: "corp", subject: "user-2" });
    expect(await runCli(["explain", "-c", keyward.file, kept.token])).toMatchObject({ code: 0 });

    const { verdict, report } = await inspectConfig(config, { dir: keyward.dir });
    const tokens = [key.sign(), revoked.token, other.sign(), key.sign({ jti: "j1" }), key.sign({ sub: "user-2" })];
    expect(await Promise.all(tokens.map(async (token) => verdict(await token)))).toEqual([
      "allow",
      "kid_not_found",
      "key_revoked",
      "token_revoked",
      "token_revoked",
    ]);
    expect(report.store).toMatchObject({ ok: true, exists: true, revocations: 3 });
    expect(report.issuers[0].skipped).toEqual([{ kid: "k2", reason: "it is revoked" }]);

    const renamed = await inspectConfig({ issuers: [fileIssuer([key.jwk], { name: "new" })] }, { dir: keyward.dir });
    expect(renamed.report.warnings).toEqual([expect.stringContaining('revocations for issuer "corp"')]);
  });

  test("is not created", async () => {
    const dir = tempDir();
    const config = { issuers: [fileIssuer([key.jwk])], admin: { token: ADMIN_TOKEN }, api_keys: API_KEYS };
    const { report, verdict } = await inspectConfig(config, { dir });
    expect(report).toMatchObject({ ok: true, store: { exists: false } });
    expect(await verdict(await key.sign())).toBe("allow");
    expect(readdirSync(dir)).toEqual(["keyward.yaml"]);
  });

  test.each([
    ["keyward.db", "is damaged"],
    ["no-folder/keyward.db", "cannot be made"],
  ])("that cannot be read, %s, fails the check and allows nothing", async (sqlite, words) => {
    const dir = tempDir();
    writeFileSync(join(dir, "keyward.db"), "not a database".repeat(100));
    const { report, verdict } = await inspectConfig({ issuers: [fileIssuer([key.jwk])], store: { sqlite } }, { dir });
    expect(report).toMatchObject({ ok: false, store: { error: expect.stringContaining(words) } });
    expect(await verdict(await key.sign())).toBe("store_unavailable");
  });
});
