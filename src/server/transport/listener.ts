// One TCP port that speaks HTTP/1.1 and HTTP/2, with or without TLS. This folder tells the two apart, bounds
// connections in number and in time, and drains them at shutdown. Each request leaves it as a `Call`, whether it came
// through Node's servers or through our own HTTP/2 in `h2/`. It knows nothing of what the requests mean.

import { once } from "node:events";
import { type AddressInfo, createServer as createTcpServer, type Socket } from "node:net";
import { createServer as createTlsServer, type SecureContextOptions } from "node:tls";
import type { Address } from "../../util/address.js";
import { errorCode, StartError } from "../../util/errors.js";
import { ARRIVAL_TIMEOUT_MS, MAX_CONNECTIONS } from "../limits.js";
import { createHttp2, type Http2Options } from "./h2/transport.js";
import { createHttp1 } from "./http1.js";
import { createNodeHttp2 } from "./node-http2.js";
import { sniff } from "./sniff.js";

export interface ListenerOptions extends Omit<Http2Options, "maxAgeMs"> {
  readonly address: Address;
  /** With `ca`, clients must show a certificate that it signed. */
  readonly tls: SecureContextOptions | undefined;
  /** Zero: connections may stay for ever. */
  readonly maxConnectionAgeMs: number;
  /** Whose HTTP/2 it speaks. */
  readonly http2: "keyward" | "node";
  readonly onAcceptError: (error: unknown) => void;
}

/** One port that speaks HTTP/1.1 and HTTP/2. */
export interface Listener {
  /** HOST:PORT, with the real port. */
  readonly address: string;
  readonly url: string;
  connections(): number;
  /** For new connections. */
  setTls(tls: SecureContextOptions): void;
  /** Answers the calls in flight and closes. Connections that are still there after `timeoutMs` are cut. */
  drain(timeoutMs: number): Promise<void>;
}

/** Finds peers that vanished without closing. */
const TCP_KEEP_ALIVE_MS = 60_000;
/** While draining, a new connection has this long to begin its call. */
const SILENT_GRACE_MS = 500;

export async function listen(options: ListenerOptions): Promise<Listener> {
  // Spread out, so that connections which came together do not all leave together.
  const maxAgeMs = (): number => options.maxConnectionAgeMs * (0.75 + Math.random() / 2);
  const http1 = createHttp1({ ...options, maxAgeMs });
  const http2 = (options.http2 === "node" ? createNodeHttp2 : createHttp2)({ ...options, maxAgeMs });
  const sockets = new Set<Socket>();
  /** Connections that have not said anything yet, and since when. */
  const silent = new Map<Socket, number>();

  function negotiate(socket: Socket): void {
    const timer = setTimeout(() => socket.destroy(), ARRIVAL_TIMEOUT_MS);
    const settle = (): void => {
      clearTimeout(timer);
      silent.delete(socket);
    };
    silent.set(socket, performance.now());
    socket.on("error", () => socket.destroy()).once("close", settle);
    sniff(socket, (isHttp2) => {
      settle();
      // Only HTTP/1.1 clients may shut their side and still expect an answer.
      socket.allowHalfOpen = !isHttp2;
      (isHttp2 ? http2 : http1).accept(socket);
    });
  }

  const secure =
    options.tls &&
    createTlsServer(
      {
        ...options.tls,
        ALPNProtocols: ["h2", "http/1.1"],
        handshakeTimeout: ARRIVAL_TIMEOUT_MS,
        requestCert: Boolean(options.tls.ca),
        rejectUnauthorized: true,
      },
      (socket) => (socket.alpnProtocol === "h2" ? http2.accept(socket) : negotiate(socket)),
    ).on("tlsClientError", (_, socket) => socket.destroy());

  const server = createTcpServer(
    { noDelay: true, keepAlive: true, keepAliveInitialDelay: TCP_KEEP_ALIVE_MS },
    (socket) => {
      sockets.add(socket);
      socket.once("close", () => sockets.delete(socket));
      if (secure) secure.emit("connection", socket);
      else negotiate(socket);
    },
  );
  server.maxConnections = MAX_CONNECTIONS;

  const { host, port } = options.address;
  const shown = (realPort: number): string => `${host.includes(":") ? `[${host}]` : host}:${realPort}`;
  await once(server.listen({ host, port, backlog: 4096 }), "listening").catch((error) => {
    http1.close();
    http2.close();
    const code = errorCode(error);
    throw new StartError(`cannot listen on ${shown(port)}: ${code === "EADDRINUSE" ? "the port is in use" : code}`);
  });
  server.on("error", options.onAcceptError);
  const address = shown((server.address() as AddressInfo).port);
  const allClosed = (): Promise<unknown> =>
    Promise.all([...sockets].map((socket) => new Promise((resolve) => socket.once("close", resolve))));

  return {
    address,
    url: `${secure ? "https" : "http"}://${address}`,
    connections: () => sockets.size,
    setTls: (tls) => secure?.setSecureContext(tls),
    async drain(timeoutMs) {
      const cut = setTimeout(() => {
        server.close();
        for (const socket of sockets) socket.destroy();
      }, timeoutMs);
      const hurry = setInterval(() => {
        for (const [socket, sinceMs] of silent) if (performance.now() - sinceMs > SILENT_GRACE_MS) socket.destroy();
      }, SILENT_GRACE_MS / 2);
      http1.drain();
      http2.drain();
      // The port stays open while the calls in flight end, so that a probe is told "not ready" and not refused.
      await allClosed();
      server.close();
      await allClosed();
      clearTimeout(cut);
      clearInterval(hurry);
      http1.close();
      http2.close();
    },
  };
}
