import { jwtVerify } from "jose";
import { createKeySet } from "keyward/client";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { findTool } from "../../scripts/tools.js";
import { createAuthority } from "../support/certificates.js";
import { defer } from "../support/cleanup.js";
import { clientOf, verdictOf } from "../support/client.js";
import { runExample } from "../support/examples.js";
import { startKeyward } from "../support/keyward.js";
import { startProvider } from "../support/provider.js";

describe.skipIf(!findTool("openssl"))("TLS", () => {
  let authority, mine, tls, plain, mutual, token;
  beforeAll(async () => {
    const provider = await startProvider();
    authority = createAuthority();
    mine = authority.issue();
    tls = { ca: authority.ca, cert: mine.cert, key: mine.key };
    const { certFile: cert, keyFile: key } = authority.issue("DNS:keyward.example,IP:127.0.0.1");
    const start = (more) => startKeyward({ issuers: [provider.issuer()], tls: { cert, key, ...more } });
    [plain, mutual] = await Promise.all([start(), start({ client_ca: authority.caFile })]);
    token = await provider.key.sign();
  });

  async function expectRefusal(url, options, cause) {
    const client = clientOf(url, { tls: options, timeoutMs: 150 });
    const refused = { allow: false, httpStatus: 503, detail: expect.stringMatching(cause) };
    await expect.poll(() => client.verify(token)).toMatchObject(refused);
  }

  test("a server is trusted by its CA and name", async () => {
    for (const servername of [undefined, "keyward.example"])
      expect(verdictOf(await clientOf(plain.url, { tls: { ca: tls.ca, servername } }).verify(token))).toBe("user-1");
    await expectRefusal(plain.url, { ca: tls.ca, servername: "other.example" }, "ERR_TLS_CERT_ALTNAME_INVALID");
  });

  test("an unknown CA is refused, whatever the environment says", async () => {
    vi.stubEnv("NODE_TLS_REJECT_UNAUTHORIZED", "0");
    defer(() => vi.unstubAllEnvs());
    await expectRefusal(plain.url, undefined, "UNABLE_TO_VERIFY_LEAF_SIGNATURE");
  });

  test("mutual TLS needs the client's certificate", async () => {
    await expectRefusal(mutual.url, { ca: tls.ca }, "the last attempt ended");
    const keys = createKeySet({ url: mutual.url, tls, issuer: "corp", timeoutMs: 40_000 });
    defer(keys.close);
    expect((await jwtVerify(token, keys)).payload.sub).toBe("user-1");
  });

  test("examples/node/mutual-tls.js", async () => {
    const env = {
      KEYWARD_URL: mutual.url,
      CA_FILE: authority.caFile,
      CERT_FILE: mine.certFile,
      KEY_FILE: mine.keyFile,
    };
    expect(await runExample("mutual-tls.js", env, token)).toMatchObject({ code: 0, stdout: "allowed: user-1\n" });
  });
});
