import { once } from "node:events";
import { createServer } from "node:http";
import { createServer as createTlsServer } from "node:https";
import { createServer as createTcpServer } from "node:net";
import { defer } from "./cleanup.js";

/** An HTTP server on loopback; with `tls`, HTTPS. */
export async function startHttp(handler, { tls, port = 0 } = {}) {
  const server = tls ? createTlsServer(tls, handler) : createServer(handler);
  await once(server.listen(port, "127.0.0.1"), "listening");
  const close = () => server.close().closeAllConnections();
  defer(close);
  const bound = server.address().port;
  return { server, close, port: bound, url: `${tls ? "https" : "http"}://127.0.0.1:${bound}` };
}

export async function isFreePort(port) {
  const server = createTcpServer();
  try {
    await once(server.listen(port, "127.0.0.1"), "listening");
    await once(server.close(), "close");
    return true;
  } catch {
    return false;
  }
}

/** A loopback port that nothing listens on. It is below the range that the system hands out, so it stays free. */
export async function freePort() {
  for (let tries = 0; tries < 100; tries++) {
    // A Redis Cluster node also takes its port plus 10,000.
    const port = 12_000 + Math.floor(Math.random() * 10_000);
    if (await isFreePort(port)) return port;
  }
  throw new Error("no free port");
}
