import { createLocalJWKSet, jwtVerify } from "jose";
import { describe, expect, test } from "vitest";
import { callError } from "../../../../dist/src/keys/sources/kms/errors.js";
import { createTestClock } from "../../../support/clock.js";
import { kmsWith, openSource, SHORT_TIMEOUT_MS, versionsIn } from "../../../support/kms.js";
import { checksumOf, kmsKid, kmsStatus } from "../../../support/kms-emulator.js";
import { createKey } from "../../../support/tokens.js";

const dropped = (reason) => ({
  keys: [],
  skipped: [{ kid: kmsKid(1), reason: expect.stringContaining(reason) }],
  authoritative: true,
});

describe("the answer", () => {
  test.each([
    ["RSA_SIGN_PKCS1_2048_SHA256", "RS256", "RSA"],
    ["RSA_SIGN_PKCS1_3072_SHA256", "RS256", "RSA"],
    ["RSA_SIGN_PKCS1_4096_SHA256", "RS256", "RSA"],
    ["RSA_SIGN_PKCS1_4096_SHA512", "RS512", "RSA"],
    ["RSA_SIGN_PSS_2048_SHA256", "PS256", "RSA"],
    ["RSA_SIGN_PSS_3072_SHA256", "PS256", "RSA"],
    ["RSA_SIGN_PSS_4096_SHA256", "PS256", "RSA"],
    ["RSA_SIGN_PSS_4096_SHA512", "PS512", "RSA"],
    ["EC_SIGN_P256_SHA256", "ES256", "EC"],
    ["EC_SIGN_P384_SHA384", "ES384", "EC"],
    ["EC_SIGN_ED25519", "EdDSA", "OKP"],
    ["EC_SIGN_ED25519", "Ed25519", "OKP"],
  ])("%s is %s, and its JWK verifies what KMS signs", async (algorithm, alg, kty) => {
    const kms = await kmsWith(0);
    kms.addVersion({ algorithm });
    const keys = (await openSource(kms, { algorithm: alg }).fetch()).keys.map(({ jwk }) => jwk);
    expect(keys).toMatchObject([{ kid: "project-1:global:ring-1:signing:1", kty, alg, use: "sig" }]);
    expect((await jwtVerify(await kms.sign(1, alg), createLocalJWKSet({ keys }))).payload.sub).toBe("user-1");
  });

  test.each([
    ["EC_SIGN_P384_SHA384", "ES256", "which is ES384"],
    ["RSA_SIGN_PSS_2048_SHA256", "RS256", "which is PS256"],
    ["RSA_SIGN_RAW_PKCS1_2048", "RS256", "which signs no JWT"],
    ["RSA_DECRYPT_OAEP_2048_SHA256", "RS256", "which signs no JWT"],
    ["EC_SIGN_SECP256K1_SHA256", "ES256", "which signs no JWT"],
  ])("%s is refused as %s", async (algorithm, alg, meaning) => {
    const kms = await kmsWith(0);
    kms.addVersion({ algorithm });
    await expect(openSource(kms, { algorithm: alg }).fetch()).rejects.toMatchObject({
      kind: "malformed",
      message: expect.stringContaining(
        `the config says ${alg}, but the version's algorithm is ${algorithm}, ${meaning}`,
      ),
    });
  });

  const pemOf = (alg) => createKey({ alg }).pair.publicKey.export({ type: "spki", format: "pem" });
  const intact = (pem) => ({ pem, pemCrc32c: checksumOf(pem) });

  test.each([
    ["another key under the checksum", { pem: pemOf("ES256") }, "checksum does not match"],
    ["no checksum", { pemCrc32c: null }, "without a CRC32C"],
    ["another name", { name: "projects/other/cryptoKeyVersions/1" }, "another resource name"],
    ["no name", { name: "" }, "another resource name"],
    ["no key", intact(""), "not a PEM public key"],
    ["a key that is not of its algorithm", intact(pemOf("ES384")), "does not fit its key type"],
  ])("with %s is refused", async (_case, change, reason) => {
    const kms = await kmsWith(1);
    kms.faults.GetPublicKey = (_version, answer) => ({ ...answer(), ...change });
    await expect(openSource(kms).fetch()).rejects.toMatchObject({
      kind: "malformed",
      details: { skipped: [{ kid: kmsKid(1), reason: expect.stringContaining(reason) }] },
    });
  });

  test("is checked with Castagnoli's CRC, unsigned", () => {
    expect(checksumOf("123456789").value).toBe(String(0xe3069283));
  });
});

describe("a version that KMS will not give", () => {
  test.each(["DISABLED", "DESTROY_SCHEDULED", "DESTROYED", "PENDING_GENERATION"])("goes when %s", async (state) => {
    const kms = await kmsWith(1);
    kms.setState(1, state);
    expect(await openSource(kms).fetch()).toEqual(dropped(`the version is ${state}`));
  });

  test("goes when it does not exist", async () => {
    expect(await openSource(await kmsWith(0)).fetch()).toEqual(dropped("NOT_FOUND (check project"));
  });

  test.each(["FAILED_PRECONDITION", "NOT_FOUND"])("stays on %s only if KMS confirms it", async (status) => {
    const kms = await kmsWith(1);
    const source = openSource(kms);
    kms.fail("GetPublicKey", status);
    await expect(source.fetch()).rejects.toThrow(new RegExp(`${status}.*KMS says that it is enabled`));
    for (const refusal of ["PERMISSION_DENIED", "UNAVAILABLE", "FAILED_PRECONDITION"]) {
      kms.fail("GetCryptoKeyVersion", refusal);
      expect(await source.fetch()).toEqual(dropped(status));
    }
    kms.faults.GetCryptoKeyVersion = (_version, answer) => ({ ...answer(), name: "another" });
    expect(await source.fetch()).toEqual(dropped(status));
  });

  test("goes before the timeout when the confirmation hangs", async () => {
    const kms = await kmsWith(1);
    const clock = createTestClock();
    kms.setState(1, "DISABLED");
    kms.hang("GetCryptoKeyVersion");
    const fetched = openSource(kms, { clock, timeoutMs: 300_000 }).fetch();
    await expect.poll(() => kms.count("GetCryptoKeyVersion")).toBe(1);
    await clock.advance(299_900);
    expect(await fetched).toEqual(dropped("FAILED_PRECONDITION"));
  });
});

describe("a failure", () => {
  test.each([
    ["PERMISSION_DENIED", true, "grant roles/cloudkms.publicKeyViewer"],
    ["RESOURCE_EXHAUSTED", true, "quota"],
    ["UNAUTHENTICATED", false, "Credentials were not accepted"],
    ["UNAVAILABLE", false, "GetPublicKey: UNAVAILABLE"],
    ["INTERNAL", false, "GetPublicKey: INTERNAL"],
  ])("%s is tried once, and names its cause without quoting KMS", async (status, refused, hint) => {
    const kms = await kmsWith(1);
    kms.fail("GetPublicKey", status);
    const error = await openSource(kms)
      .fetch()
      .catch((thrown) => thrown);
    expect(error).toMatchObject({ kind: "unreachable", details: { refused }, message: expect.stringContaining(hint) });
    expect(error.message).not.toContain(kmsStatus(status).details);
    expect(kms.calls).toHaveLength(1);
  });

  test("names Google's reason", () => {
    expect(callError("GetPublicKey", { ...kmsStatus("PERMISSION_DENIED"), reason: "SERVICE_DISABLED" }).message).toBe(
      "Cloud KMS GetPublicKey: PERMISSION_DENIED, SERVICE_DISABLED (enable cloudkms.googleapis.com in the project)",
    );
  });

  test("to get an access token is not taken for a word on the key", () => {
    const error = callError(
      "GetPublicKey",
      kmsStatus("NOT_FOUND", "Getting metadata from plugin failed with error: x"),
    );
    expect(error).toMatchObject({
      status: kmsStatus("UNAUTHENTICATED").code,
      message: expect.stringContaining("no access token"),
    });
  });

  test("by hanging ends at the timeout", async () => {
    const kms = await kmsWith(1);
    kms.hang("GetPublicKey");
    await expect(openSource(kms, { timeoutMs: SHORT_TIMEOUT_MS }).fetch()).rejects.toThrow("DEADLINE_EXCEEDED");
  });

  test("to connect leaves no back-off: the first fetch after KMS is back succeeds", async () => {
    const kms = await kmsWith(1);
    const source = openSource(kms);
    await source.fetch();
    kms.stop();
    await expect(source.fetch()).rejects.toThrow("Cloud KMS GetPublicKey");
    for (let tries = 0; tries < 3; tries++) await expect(source.fetch()).rejects.toThrow("UNAVAILABLE (ECONNREFUSED)");
    await kms.start();
    expect(versionsIn(await source.fetch())).toEqual([1]);
  });
});

test("a closed source makes no call", async () => {
  const kms = await kmsWith(1);
  const source = openSource(kms);
  await source.close();
  await expect(source.fetch()).rejects.toThrow("CANCELLED");
  expect(kms.calls).toEqual([]);
});
