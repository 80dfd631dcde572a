import { setMaxListeners } from "node:events";
import { createServer, type ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { ARRIVAL_TIMEOUT_MS, IDLE_TIMEOUT_MS, KEEP_ALIVE_MS, MAX_HEADER_BYTES, MAX_HEADER_COUNT } from "../limits.js";
import { Http1Call } from "./node-calls.js";
import type { Transport, TransportOptions } from "./transport.js";

/** How often Node looks for requests that arrive too slowly. */
const CHECK_PERIOD_MS = 1000;
/** While draining, how often connections whose last call has been answered are closed. */
const DRAIN_SWEEP_MS = 50;

/** By connection, the responses to pipelined requests that still wait for their turn. */
const queues = new WeakMap<Socket, Set<ServerResponse>>();

/** Node never closes a response that did not get its turn, so its call would keep its quotas for ever. */
function closeWithConnection(response: ServerResponse, socket: Socket): void {
  const queue = queues.get(socket) ?? new Set();
  if (!queues.has(socket)) {
    queues.set(socket, queue);
    socket.once("close", () => {
      for (const waiting of queue) waiting.destroy().emit("close");
    });
  }
  queue.add(response);
  response.once("socket", () => queue.delete(response));
}

export function createHttp1({ onCall, maxAgeMs }: TransportOptions): Transport {
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const deadlines = new WeakMap<Socket, number>();
  const server = createServer(
    {
      maxHeaderSize: MAX_HEADER_BYTES,
      headersTimeout: ARRIVAL_TIMEOUT_MS,
      requestTimeout: ARRIVAL_TIMEOUT_MS,
      keepAliveTimeout: KEEP_ALIVE_MS,
      connectionsCheckingInterval: CHECK_PERIOD_MS,
      // Else Node keeps the first Authorization header and drops the rest, and a backend might read another one.
      joinDuplicateHeaders: true,
    },
    (request, response) => {
      const deadlineMs = deadlines.get(request.socket);
      if (closing.signal.aborted || (deadlineMs !== undefined && performance.now() > deadlineMs))
        response.shouldKeepAlive = false;
      if (!response.socket) closeWithConnection(response, request.socket);
      if (request.rawHeaders.length > 2 * MAX_HEADER_COUNT) response.writeHead(431, { connection: "close" }).end();
      else onCall(new Http1Call(request, response, closing.signal));
    },
  );
  // Under any limit of its own, Node drops the rest in silence. Their size bounds them, and they are counted above.
  server.maxHeadersCount = 0;
  server.timeout = IDLE_TIMEOUT_MS;
  // This server is handed its sockets and never listens, but only this event starts Node's watch on slow requests.
  server.emit("listening");
  let sweep: NodeJS.Timeout | undefined;

  return {
    accept(socket) {
      const ageMs = maxAgeMs();
      if (ageMs > 0) deadlines.set(socket, performance.now() + ageMs);
      server.emit("connection", socket);
      socket.resume();
    },
    drain() {
      closing.abort();
      sweep ??= setInterval(() => server.closeIdleConnections(), DRAIN_SWEEP_MS);
    },
    close() {
      clearInterval(sweep);
      server.close();
    },
  };
}
