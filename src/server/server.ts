// The endpoints of the service. This file opens the listeners (`transport/`), `listener-routes.ts` says what each of
// them serves, and `dispatch.ts` sends a request to the fast path, to Connect (`rpc/`) or to an HTTP route. Endpoints
// only translate: whether a caller is allowed is decided in `decision/`.

import type { SecureContextOptions } from "node:tls";
import { Counter, Gauge, type Registry } from "prom-client";
import { createAdmin } from "../admin/admin.js";
import type { Config } from "../config/schema.js";
import type { Service } from "../service/service.js";
import type { Address } from "../util/address.js";
import { describeError, errorCode } from "../util/errors.js";
import { readTextFile } from "../util/read-file.js";
import { asClientAnchors } from "../util/tls.js";
import { createDispatcher } from "./dispatch.js";
import { createMainRoutes, createPublicRoutes, type ListenerRoutes } from "./listener-routes.js";
import { traceDecisions, traceRequests } from "./tracing.js";
import { type Listener, listen } from "./transport/listener.js";

export interface Addresses {
  /** HOST:PORT. */
  readonly listen: string;
  readonly url: string;
  readonly publicListen: string | undefined;
  readonly publicUrl: string | undefined;
}

/** The open listeners. */
export interface Server {
  readonly addresses: Addresses;
  /** Reads the TLS files anew. */
  reloadTls(config: Config): void;
  drain(timeoutMs: number): Promise<void>;
}

type ListenerName = "main" | "public";

export async function startServer(plain: Service): Promise<Server> {
  const { log, tracing } = plain.host.logs;
  const service = tracing ? traceDecisions(plain, tracing) : plain;
  const { config } = service.state();
  const admin = createAdmin(service);
  const { clock, registry } = service.host;
  const peerErrors = new Counter({
    name: "keyward_http2_connection_errors_total",
    help: "HTTP/2 connections that were ended because the client broke the protocol or a limit",
    labelNames: ["code"],
    registers: [registry],
  });
  const open = new Map<ListenerName, { routes: ListenerRoutes; listener: Listener }>();

  async function openListener(name: ListenerName, address: Address, routes: ListenerRoutes): Promise<Listener> {
    const dispatcher = createDispatcher(routes, log);
    const listener = await listen({
      address,
      tls: tlsOf(config, name),
      maxConnectionAgeMs: config.maxConnectionAgeMs,
      // Strangers reach the public listener, so it stays on the HTTP/2 that the most eyes have read.
      http2: name === "main" ? config.http2 : "node",
      clock,
      onCall: tracing ? traceRequests(dispatcher, routes, tracing) : dispatcher,
      onPeerError: (code) => peerErrors.inc({ code }),
      onFault: (error) => log.error({ event: "fault", ...describeError(error) }, "a connection failed unexpectedly"),
      onAcceptError: (error) =>
        log.error({ event: "accept_failed", error: errorCode(error) }, "a connection could not be accepted"),
    });
    open.set(name, { routes, listener });
    return listener;
  }

  async function drain(timeoutMs: number): Promise<void> {
    await Promise.all([...open.values()].map(({ listener }) => listener.drain(timeoutMs)));
    admin?.close();
  }

  try {
    const main = await openListener("main", config.listen, createMainRoutes(service, admin));
    const second =
      config.publicListen && (await openListener("public", config.publicListen, createPublicRoutes(service)));
    registerMetrics(open, registry);
    return {
      addresses: { listen: main.address, url: main.url, publicListen: second?.address, publicUrl: second?.url },
      reloadTls(next) {
        for (const [name, { listener }] of open) {
          const tls = tlsOf(next, name);
          if (tls) listener.setTls(tls);
        }
      },
      drain,
    };
  } catch (error) {
    await drain(0);
    throw error;
  }
}

/** The public listener never asks for a client certificate: what it serves is public, and probes have none. */
function tlsOf({ tls }: Config, name: ListenerName): SecureContextOptions | undefined {
  if (!tls) return undefined;
  const ca = name === "main" && tls.clientCaFile ? readTextFile(tls.clientCaFile) : undefined;
  return {
    cert: readTextFile(tls.certFile),
    key: readTextFile(tls.keyFile),
    ca: ca && asClientAnchors(ca),
    minVersion: "TLSv1.2",
  };
}

function registerMetrics(
  open: ReadonlyMap<ListenerName, { routes: ListenerRoutes; listener: Listener }>,
  registry: Registry,
): void {
  const gauge = (
    name: string,
    help: string,
    read: (entry: { routes: ListenerRoutes; listener: Listener }) => number,
  ): void => {
    new Gauge({
      name,
      help,
      labelNames: ["listener"],
      registers: [registry],
      collect() {
        for (const [listener, entry] of open) this.set({ listener }, read(entry));
      },
    });
  };
  gauge("keyward_connections", "Open connections", ({ listener }) => listener.connections());
  gauge("keyward_subscribers", "Open WatchKeys and health watch streams", ({ routes }) =>
    routes.quotas.subscribers.used(),
  );
  gauge("keyward_streams", "Open VerifyStream and reflection streams", ({ routes }) => routes.quotas.streams.used());
}
