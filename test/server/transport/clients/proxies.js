// Proxies as Keyward's HTTP/2 client, with grpc-js in front of them. None of them tries a call twice.
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { vi } from "vitest";
import { findTool } from "../../../../scripts/tools.js";
import { tempDir } from "../../../support/cleanup.js";
import { startProcess } from "../../../support/process.js";
import { freePort } from "../../../support/servers.js";
import { grpcJsChannel } from "./libraries.js";

/** Resolves to a port for each tap, when all of them listen. */
async function startProxy(name, taps, configOf, argsOf) {
  const routes = await Promise.all(taps.map(async (tap) => ({ tap, port: await freePort() })));
  const dir = tempDir();
  const file = join(dir, "config.json");
  writeFileSync(file, configOf(routes));
  const proxy = startProcess(findTool(name), argsOf(file, dir), { cwd: dir, group: true });
  for (const { port } of routes) {
    async function probe() {
      const socket = connect(port, "127.0.0.1");
      await once(socket, "connect");
      socket.destroy();
    }
    await vi.waitFor(probe, 50_000).catch(() => Promise.reject(new Error(proxy.output())));
  }
  return routes.map(({ port }) => port);
}

const channelTo = (port) => grpcJsChannel(port, { "grpc.enable_retries": 0 });

export async function nginx(taps, { caFile }) {
  const server = ({ tap, port }) => `
    upstream keyward${port} { server 127.0.0.1:${tap.port}; keepalive 16; keepalive_requests 100000; }
    server { listen 127.0.0.1:${port} http2; location / { grpc_pass ${tap.secure ? "grpcs" : "grpc"}://keyward${port}; } }`;
  const config = (routes) => `
    pid nginx.pid; error_log stderr; events {}
    http {
      ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path temp;`).join(" ")}
      access_log off; client_max_body_size 0; keepalive_requests 100000; grpc_next_upstream off;
      grpc_ssl_verify on; grpc_ssl_name localhost; grpc_ssl_trusted_certificate ${caFile};
      ${routes.map(server).join("")}
    }`;
  const ports = await startProxy("nginx", taps, config, (file, dir) => ["-p", dir, "-c", file, "-g", "daemon off;"]);
  return ports.map(channelTo);
}

const typed = (type, fields) => ({ "@type": `type.googleapis.com/envoy.extensions.${type}`, ...fields });
const named = (type, fields) => ({ name: type, typed_config: typed(type, fields) });
const loopback = (port) => ({ socket_address: { address: "127.0.0.1", port_value: port } });

function cluster({ tap, port }, caFile) {
  const tls = { alpn_protocols: ["h2"], validation_context: { trusted_ca: { filename: caFile } } };
  const http2_protocol_options = { connection_keepalive: { interval: "1s", timeout: "20s" } };
  const options = "upstreams.http.v3.HttpProtocolOptions";
  return {
    name: `${port}`,
    load_assignment: {
      cluster_name: "keyward",
      endpoints: [{ lb_endpoints: [{ endpoint: { address: loopback(tap.port) } }] }],
    },
    typed_extension_protocol_options: {
      [`envoy.extensions.${options}`]: typed(options, { explicit_http_config: { http2_protocol_options } }),
    },
    ...(tap.secure && {
      transport_socket: named("transport_sockets.tls.v3.UpstreamTlsContext", { common_tls_context: tls }),
    }),
  };
}

/** `handle` gives the filters and the route's action for a cluster's name and its tap. */
function startEnvoy(taps, { caFile }, handle) {
  function listener({ tap, port }) {
    const { filters = [], ...action } = handle(`${port}`, tap);
    const manager = named("filters.network.http_connection_manager.v3.HttpConnectionManager", {
      stat_prefix: "test",
      http_filters: [...filters, named("filters.http.router.v3.Router")],
      route_config: {
        virtual_hosts: [{ name: "all", domains: ["*"], routes: [{ match: { prefix: "/" }, ...action }] }],
      },
    });
    return { address: loopback(port), filter_chains: [{ filters: [manager] }] };
  }
  const config = (routes) =>
    JSON.stringify({
      static_resources: { listeners: routes.map(listener), clusters: routes.map((route) => cluster(route, caFile)) },
    });
  return startProxy("envoy", taps, config, (file) => ["-c", file, "--concurrency", "1", "--disable-hot-restart"]);
}

export async function envoy(taps, authority) {
  const ports = await startEnvoy(taps, authority, (name) => ({ route: { cluster: name, timeout: "0s" } }));
  return ports.map(channelTo);
}

/** Resolves to ports on which Envoy asks Keyward about each request, body included, and answers with the subject. */
export const envoyExtAuthz = (taps, authority, timeoutOf) =>
  startEnvoy(taps, authority, (name, tap) => ({
    filters: [
      named("filters.http.ext_authz.v3.ExtAuthz", {
        transport_api_version: "V3",
        grpc_service: { envoy_grpc: { cluster_name: name, authority: "keyward" }, timeout: timeoutOf(tap) },
        with_request_body: { max_request_bytes: 8 << 20, pack_as_bytes: true },
        status_on_error: { code: "ServiceUnavailable" },
      }),
    ],
    direct_response: { status: 200 },
    response_headers_to_add: [{ header: { key: "subject", value: "%REQ(x-auth-subject)%" } }],
  }));
