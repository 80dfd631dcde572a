import { copyFileSync } from "node:fs";
import { connect } from "node:tls";
import { credentials, status } from "@grpc/grpc-js";
import { Agent, request } from "undici";
import { describe, expect, test } from "vitest";
import { findTool } from "../../../scripts/tools.js";
import { createAuthority } from "../../support/certificates.js";
import { grpcClient } from "../../support/grpc.js";
import { startKeyward } from "../../support/keyward.js";
import { startProvider } from "../../support/provider.js";
import { rawExchange } from "../../support/wire.js";

async function start({ mutual }) {
  const [provider, authority] = [await startProvider(), createAuthority()];
  const own = authority.issue();
  const tls = { cert: own.certFile, key: own.keyFile, client_ca: mutual ? authority.caFile : undefined };
  const keyward = await startKeyward({ tls, public_listen: "127.0.0.1:0", issuers: [provider.issuer()] });
  const token = await provider.key.sign();
  const dial = ({ ca = authority.ca, cert = null, key = null } = {}) =>
    grpcClient(keyward.address, {
      credentials: credentials.createSsl(ca, key, cert),
      options: { "grpc.ssl_target_name_override": "localhost" },
    });
  const https = (url, connectOptions) =>
    request(`${url}/healthz`, { dispatcher: new Agent({ connect: { ca: authority.ca, ...connectOptions } }) }).then(
      ({ body }) => body.text(),
      () => "refused",
    );
  return { keyward, authority, own, token, dial, https };
}

describe.skipIf(!findTool("openssl"))("TLS", () => {
  test("one port speaks HTTP/2 and HTTP/1.1, and no cleartext or old TLS", async () => {
    const { keyward, authority, token, dial, https } = await start({ mutual: false });
    expect((await dial().call("Verify", { token })).allow).toBe(true);
    expect(await https(keyward.url)).toBe("ok\n");
    expect(await rawExchange(keyward.port, ["GET /healthz HTTP/1.1\r\nhost: a\r\n\r\n"])).not.toContain("HTTP");
    const old = connect({
      port: keyward.port,
      host: "127.0.0.1",
      ca: authority.ca,
      minVersion: "TLSv1",
      maxVersion: "TLSv1.1",
      ciphers: "DEFAULT@SECLEVEL=0",
    });
    expect(
      await new Promise((resolve) => old.on("error", (error) => resolve(error.code)).on("secureConnect", resolve)),
    ).toMatch(/PROTOCOL_VERSION|ECONNRESET/);
    expect((await keyward.stop()).code).toBe(0);
  });

  test("client_ca requires a certificate from that CA, except on the public listener", async () => {
    const { keyward, authority, token, dial, https } = await start({ mutual: true });
    const [ours, foreign] = [authority.issue(), createAuthority().issue()];
    expect((await dial(ours).call("Verify", { token })).allow).toBe(true);
    for (const identity of [{}, foreign])
      await expect(dial(identity).call("Verify", { token })).rejects.toMatchObject({ code: status.UNAVAILABLE });
    expect([
      await https(keyward.url, ours),
      await https(keyward.url),
      await https(keyward.url, foreign),
      await https(keyward.publicUrl),
    ]).toEqual(["ok\n", "refused", "refused", "ok\n"]);
  });

  test("SIGHUP swaps certificates for new connections, keeps open ones, and refuses a pair that does not match", async () => {
    const { keyward, authority, own, token, dial } = await start({ mutual: true });
    const [earlier, next] = [authority.issue(), createAuthority()];
    const open = dial(earlier);
    expect((await open.call("Verify", { token })).allow).toBe(true);
    const renewed = next.issue();
    copyFileSync(renewed.certFile, own.certFile);
    void keyward.signal("SIGHUP");
    await expect
      .poll(() => keyward.logs("reload_failed")[0]?.faults[0])
      .toMatch(/tls\.key: is not the .* private key of cert/);
    expect((await dial(earlier).call("Verify", { token })).allow).toBe(true);

    copyFileSync(renewed.keyFile, own.keyFile);
    copyFileSync(next.caFile, authority.caFile);
    void keyward.signal("SIGHUP");
    await expect.poll(() => keyward.logs("reloaded").length).toBe(1);
    expect((await dial({ ca: next.ca, ...next.issue() }).call("Verify", { token })).allow).toBe(true);
    await expect(dial({ ca: next.ca, ...earlier }).call("Verify", { token })).rejects.toMatchObject({
      code: status.UNAVAILABLE,
    });
    expect((await open.call("Verify", { token })).allow).toBe(true);
  });
});
