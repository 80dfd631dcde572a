// HAProxy and Envoy, each verifying the token itself on one thread and answering 200.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { findTool } from "../../scripts/tools.js";
import { tempDir } from "../../test/support/cleanup.js";
import { freePort } from "../../test/support/servers.js";
import { AUDIENCE, ISSUER, tamper } from "../../test/support/tokens.js";
import { startPinned } from "../support/servers.js";

async function whenUp(port, child) {
  const url = `http://127.0.0.1:${port}`;
  for (let tries = 0; tries < 600 && child.isRunning(); tries++, await sleep(50)) {
    if (await fetch(url).catch(() => false)) return { port, url, signal: child.signal };
  }
  throw new Error(`the proxy did not start:\n${child.output()}`);
}

/** Throws unless the proxy refuses the token once its signature is broken. */
export async function checkVerifies({ url }, token) {
  const response = await fetch(`${url}/auth`, { headers: { authorization: `Bearer ${tamper(token)}` } });
  if (response.ok) throw new Error(`the proxy at ${url} verifies nothing`);
}

export async function startHaproxy({ pem, alg }) {
  const [dir, port] = [tempDir(), await freePort()];
  writeFileSync(join(dir, "key.pem"), pem);
  const config = `global
  nbthread 1
  maxconn 1000
frontend auth
  mode http
  timeout client 30s
  bind 127.0.0.1:${port}
  http-request set-var(txn.token) http_auth_bearer
  http-request set-var(txn.now) date
  http-request deny unless { var(txn.token),jwt_header_query('$.alg') -m str ${alg} }
  http-request deny unless { var(txn.token),jwt_verify(${alg},"${join(dir, "key.pem")}") -m int 1 }
  http-request deny unless { var(txn.token),jwt_payload_query('$.iss') -m str ${ISSUER} }
  http-request deny unless { var(txn.token),jwt_payload_query('$.aud') -m str ${AUDIENCE} }
  http-request deny unless { var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }
  http-request return status 200
`;
  writeFileSync(join(dir, "haproxy.cfg"), config);
  return whenUp(port, startPinned(findTool("haproxy"), ["-db", "-f", join(dir, "haproxy.cfg")]));
}

/** With Envoy's cache of verified tokens, which is off unless asked for, if `cachedTokens` is not zero. */
export async function startEnvoy({ jwk }, { cachedTokens }) {
  const port = await freePort();
  const filter = (name, type, settings) => ({
    name,
    typed_config: { "@type": `type.googleapis.com/envoy.extensions.filters.${type}`, ...settings },
  });
  const provider = {
    issuer: ISSUER,
    audiences: [AUDIENCE],
    local_jwks: { inline_string: JSON.stringify({ keys: [jwk] }) },
    ...(cachedTokens > 0 && { jwt_cache_config: { jwt_cache_size: cachedTokens } }),
  };
  const everything = { match: { prefix: "/" } };
  const manager = filter("http", "network.http_connection_manager.v3.HttpConnectionManager", {
    stat_prefix: "auth",
    generate_request_id: false,
    route_config: {
      virtual_hosts: [{ name: "all", domains: ["*"], routes: [{ ...everything, direct_response: { status: 200 } }] }],
    },
    http_filters: [
      filter("jwt", "http.jwt_authn.v3.JwtAuthentication", {
        providers: { provider },
        rules: [{ ...everything, requires: { provider_name: "provider" } }],
      }),
      filter("router", "http.router.v3.Router"),
    ],
  });
  const listener = {
    address: { socket_address: { address: "127.0.0.1", port_value: port } },
    filter_chains: [{ filters: [manager] }],
  };
  const args = [
    "--concurrency",
    "1",
    "--disable-hot-restart",
    "-l",
    "error",
    "--config-yaml",
    JSON.stringify({ static_resources: { listeners: [listener] } }),
  ];
  return whenUp(port, startPinned(findTool("envoy"), args, { group: true }));
}
