import { once } from "node:events";
import { connect, createServer } from "node:net";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { createClient } from "keyward/client";
import { defer } from "./cleanup.js";
import { api } from "./grpc.js";

export function clientOf(url, options) {
  // A long deadline, so that a busy machine is not taken for an outage.
  const client = createClient({ url, timeoutMs: 40_000, ...options });
  defer(client.close);
  return client;
}

/** The subject of an allow, or the reason for a denial. */
export const verdictOf = (decision) =>
  decision.allow ? (decision.principal?.subject ?? "anonymous") : decision.reason;

/** A grpc-js server with these handlers; by default a stand-in for Keyward that answers as the test says. */
export async function startGrpc(handlers, options) {
  const server = new grpc.Server(options);
  server.addService(api.AuthService.service, handlers);
  const port = await promisify(server.bindAsync.bind(server))("127.0.0.1:0", grpc.ServerCredentials.createInsecure());
  defer(() => server.forceShutdown());
  return { url: `http://127.0.0.1:${port}`, address: `127.0.0.1:${port}` };
}

/** A TCP relay to a loopback port. `cut` closes its connections; `freeze` leaves them open, and silent for ever. */
export async function startRelay(port) {
  const sockets = new Set();
  const server = createServer((near) => {
    relay.connections++;
    const far = connect(port, "127.0.0.1");
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from.setNoDelay());
      from.on("error", () => {}).on("close", () => to.destroy());
      from.pipe(to);
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const each = (action) => () => sockets.forEach(action);
  const relay = {
    url: `http://127.0.0.1:${server.address().port}`,
    connections: 0,
    cut: each((socket) => socket.destroy()),
    freeze: each((socket) => socket.unpipe().pause()),
    close() {
      server.close();
      relay.cut();
    },
  };
  defer(relay.close);
  return relay;
}
