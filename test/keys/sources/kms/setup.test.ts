import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { createRemoteJWKSet, jwtVerify } from "jose";
import { describe, expect, test } from "vitest";
import { readConfigEnv } from "../../../../dist/src/config/from-env.js";
import { kmsSchema } from "../../../../dist/src/config/kms-schema.js";
import { tempDir } from "../../../support/cleanup.js";
import { runCli, startKeyward } from "../../../support/keyward.js";
import { kmsWith, NO_CREDENTIALS, serveKms } from "../../../support/kms.js";
import { kmsKid } from "../../../support/kms-emulator.js";
import { AUDIENCE, createKey, ISSUER } from "../../../support/tokens.js";

const VARIABLES = {
  KMS_PROJECT_ID: "project-1",
  KMS_LOCATION_ID: "global",
  KMS_KEY_RING_ID: "ring-1",
  KMS_KEY_ID: "signing",
  KMS_KEY_VERSION: "1",
  KMS_JWT_ALG: "ES256",
  NV_JWKS_CACHE_TTL_MS: "60000",
};

/** Has the program say at its exit whether it loaded Google's client. */
const REPORT_LOADED = `data:text/javascript,${encodeURIComponent(`
  import { createRequire } from "node:module";
  const loaded = () => Object.keys(createRequire("/").cache).some((path) => path.includes("@google-cloud/kms"));
  process.on("exit", () => console.error("kms loaded: " + loaded()));
`)}`;

function startFromEnv(env) {
  const all = { ...NO_CREDENTIALS, KEYWARD_LISTEN: "127.0.0.1:0", ...env };
  return startKeyward(undefined, { env: all, nodeArgs: ["--import", REPORT_LOADED] });
}

describe("the variables", () => {
  const verifying = { KEYWARD_ISSUER: ISSUER, KEYWARD_AUDIENCE: AUDIENCE };

  test.each([
    ["alone only publish", {}, "token_issuer_mismatch"],
    ["beside an issuer also verify", verifying, "allow"],
  ])("%s", async (_case, extra, verdict) => {
    const kms = await kmsWith(1);
    const keyward = await startFromEnv({ ...VARIABLES, KEYWARD_KMS_ENDPOINT: kms.address, ...extra });
    await expect.poll(() => keyward.status("/readyz")).toBe(200);
    const token = await kms.sign(1);
    const jwks = createRemoteJWKSet(new URL(`${keyward.url}/api/jwks/v1/keys`));
    expect((await jwtVerify(token, jwks)).payload.sub).toBe("user-1");
    expect(await keyward.verdict(token)).toBe(verdict);
    expect(await keyward.stop()).toMatchObject({ code: 0, stderr: "kms loaded: true\n" });
  });

  test("left out, Google's client is not loaded", async () => {
    const file = join(tempDir(), "keys.json");
    writeFileSync(file, JSON.stringify(createKey().jwk));
    const keyward = await startFromEnv({ ...verifying, KEYWARD_JWKS_FILE: file });
    expect((await keyward.stop()).stderr).toBe("kms loaded: false\n");
  });

  test.each(Object.keys(VARIABLES))("%s is required", (name) => {
    expect(() => readConfigEnv({ ...VARIABLES, [name]: "" })).toThrow(`${name}: is required`);
  });

  test("that are wrong are all named", async () => {
    const wrong = { NV_JWKS_CACHE_TTL_MS: "0", KMS_JWT_ALG: "RS384", KMS_KEY_VERSION: "latest" };
    const { code, stderr } = await runCli(["serve"], { env: { ...NO_CREDENTIALS, ...VARIABLES, ...wrong } });
    expect(code).toBe(2);
    for (const name of Object.keys(wrong)) expect(stderr).toContain(`${name}: must be`);
  });
});

describe("the kms section", () => {
  const good = { project: "example.com:p", location: "l", key_ring: "r", key: "k", version: "1", algorithm: "ES256" };

  test("holds a key for a minute unless told", () => {
    expect(kmsSchema.parse(good)).toMatchObject({ keyRing: "r", cacheTtlMs: 60_000 });
  });

  test.each([
    ["algorithm", undefined],
    ["algorithm", "ES512"],
    ["version", undefined],
    ["version", "01"],
    ["key", "k/cryptoKeyVersions/2"],
    ["project", "p/locations/l"],
    ["cache_ttl", "60"],
    ["endpoint", "kms.example:443"],
    ["endpoint", "127.0.0.1"],
    ["endpoint", "127.0.0.1:0"],
  ])("refuses %s: %s", (key, value) => {
    expect(kmsSchema.safeParse({ ...good, [key]: value }).error?.issues).toMatchObject([{ path: [key] }]);
  });
});

// The file is never a usable one, so no connection is ever made.
test("without credentials the service stays up, says why, looks again, and quotes nothing of the file", async () => {
  const file = join(tempDir(), "credentials.json");
  const env = { GOOGLE_APPLICATION_CREDENTIALS: file };
  const keyward = await serveKms(await kmsWith(0), { endpoint: undefined }, { env });
  expect((await keyward.refresh()).lastError).toBe(
    "no Application Default Credentials for Cloud KMS: GOOGLE_APPLICATION_CREDENTIALS names no file",
  );
  expect(await keyward.status("/.well-known/jwks.json")).toBe(503);
  writeFileSync(file, "s3cret");
  expect((await keyward.refresh()).lastError).toContain("the credentials file is not JSON");
  writeFileSync(file, JSON.stringify({ type: "service_account", private_key: "s3cret" }));
  expect((await keyward.refresh()).lastError).toContain("lacks a required field");
  expect(await keyward.stop()).toMatchObject({ code: 0, stderr: "" });
  expect(keyward.output()).not.toContain("s3cret");
});

test("keyward check fails on a disabled version, and says so", async () => {
  const kms = await kmsWith(1);
  const env = { ...NO_CREDENTIALS, ...VARIABLES, KEYWARD_KMS_ENDPOINT: kms.address, KEYWARD_REFRESH_TIMEOUT: "15s" };
  expect(await runCli(["check"], { env })).toMatchObject({ code: 0, stdout: expect.stringContaining(kmsKid(1)) });
  kms.setState(1, "DISABLED");
  expect(await runCli(["check"], { env })).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("the version is DISABLED"),
  });
});
