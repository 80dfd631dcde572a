import { createConnectTransport, createGrpcTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { status } from "@grpc/grpc-js";
import { beforeAll, describe, expect, test } from "vitest";
import { AuthService } from "../../../dist/gen/keyward/v1/auth_pb.js";
import { findTool } from "../../../scripts/tools.js";
import { connectNode, grpcJs } from "./clients/libraries.js";
import { grpcGo, grpcio, grpcJava } from "./clients/programs.js";
import { envoy, nginx } from "./clients/proxies.js";
import {
  AGING,
  ALLOWED,
  CALLERS,
  DENIED,
  expectBatch,
  expectNoLoss,
  startServers,
  watchWaits,
} from "./clients/servers.js";
import { startTap } from "./clients/tap.js";

/** How Node's client fails a call that it had queued when a GOAWAY came. Unlike grpc-js, connect-node leaves it at that. */
const NODE_UNSENT = "Stream closed with error code NGHTTP2_REFUSED_STREAM";
/** `pings` is how many to wait for: grpc-go and grpc-java send at most one in 10 s, and nginx sends none. */
const CLIENTS = [
  { name: "grpc-go", tool: "grpc-go", start: grpcGo, pings: 1 },
  { name: "grpc-java", tool: "grpc-java", start: grpcJava, pings: 1 },
  { name: "grpcio", tool: "python-example", start: grpcio },
  { name: "grpc-js", start: grpcJs },
  { name: "connect-node with gRPC", start: connectNode(createGrpcTransport), unsent: NODE_UNSENT },
  { name: "connect-node with gRPC-Web", start: connectNode(createGrpcWebTransport), unsent: NODE_UNSENT },
  { name: "connect-node with Connect", start: connectNode(createConnectTransport), unsent: NODE_UNSENT },
  { name: "Envoy as a proxy", tool: "envoy", start: envoy },
  { name: "nginx as a proxy", tool: "nginx", start: nginx, pings: 0, connectionPerCall: true },
].map((client) => ({ pings: 5, ...client, missing: client.tool !== undefined && !findTool(client.tool) }));

/** Starts a call. `ended` resolves to its status and all of its replies. */
function begin({ channel }, name, request, timeoutMs = 300_000) {
  const replies = [];
  let controls;
  const ended = new Promise((resolve) => {
    const onStatus = (code, details) => resolve({ status: status[code], details, replies });
    const onMessage = (reply) => replies.push(reply);
    controls = channel({ method: AuthService.method[name], request, timeoutMs, onMessage, onStatus });
  });
  return { ...controls, replies, ended };
}

describe.skipIf(!findTool("openssl"))("RPC clients over HTTP/2", () => {
  let servers, tokens, batch, oversize;
  /** For each client, its channels by name, each with the tap that it goes through. */
  const lines = new Map();
  const verify = (line, token, timeoutMs) => begin(line, "verify", { token }, timeoutMs).ended;
  async function expectAllow(line) {
    const outcome = await verify(line, tokens.good);
    expect(outcome, outcome.details).toMatchObject({ status: "OK", replies: [ALLOWED] });
  }

  beforeAll(async () => {
    let authority;
    const configs = { plain: {}, secure: { secure: true }, aging: AGING, quiet: {} };
    ({ servers, authority, tokens, batch, oversize } = await startServers(configs));
    const { quiet, ...others } = servers;
    const targets = Object.entries({ ...others, idle: quiet, busy: quiet });
    async function connect(client) {
      const taps = await Promise.all(targets.map(([, keyward]) => startTap(keyward)));
      const channels = await client.start(taps, authority);
      const own = Object.fromEntries(targets.map(([name], at) => [name, { tap: taps[at], channel: channels[at] }]));
      // These two are left to their pings while the other tests run.
      await expectAllow(own.idle);
      own.held = begin(own.busy, "verifyStream");
      own.held.send({ token: tokens.good, id: "before" });
      lines.set(client, own);
    }
    await Promise.all(CLIENTS.filter(({ missing }) => !missing).map(connect));
  });

  for (const client of CLIENTS) {
    describe.skipIf(client.missing)(client.name, () => {
      let plain, secure, aging;
      beforeAll(() => {
        ({ plain, secure, aging } = lines.get(client));
      });

      async function expectStillConnected(line) {
        await expectAllow(line);
        if (!client.connectionPerCall) expect(line.tap.connections).toHaveLength(1);
        expect(Object.values(servers).flatMap((keyward) => keyward.logs("fault"))).toEqual([]);
      }

      test("gets an allow and a denial, in cleartext and over TLS", async () => {
        for (const line of [plain, secure]) {
          await expectAllow(line);
          expect(await verify(line, tokens.forged)).toMatchObject({ status: "OK", replies: [DENIED] });
          expect(line.tap.connections).toHaveLength(1);
        }
      });

      test("sends and receives megabytes, and is told when a message is too large", async () => {
        for (const line of [plain, secure]) {
          const { replies, ...outcome } = await begin(line, "verifyBatch", { requests: batch }).ended;
          expect(outcome).toMatchObject({ status: "OK" });
          expectBatch(replies[0].responses, batch);
          const refused = await begin(line, "verifyBatch", { requests: oversize }).ended;
          expect(refused).toMatchObject({ status: "RESOURCE_EXHAUSTED", details: expect.stringContaining("4194304") });
          await expectStillConnected(line);
        }
      });

      test("gets answers on a stream while it is open, and all the rest when it ends", async () => {
        const stream = begin(plain, "verifyStream");
        stream.send({ token: tokens.forged, id: "first" });
        await expect.poll(() => stream.replies).toMatchObject([{ ...DENIED, id: "first" }]);
        // More than a stream's window, in each direction.
        const requests = batch.slice(0, 100);
        for (const request of requests) stream.send(request);
        stream.end();
        const { replies, ...outcome } = await stream.ended;
        expect(outcome).toMatchObject({ status: "OK" });
        expectBatch(
          replies.slice(1).sort((a, b) => a.id - b.id),
          requests,
        );
      });

      test("a call that waits ends at its deadline", async () => {
        const waited = await watchWaits(servers.plain);
        // On a busy machine, a deadline can pass before the call has arrived.
        for (let tries = 0; tries < 20 && !(await waited()); tries++)
          expect(await verify(plain, tokens.waiting, 200)).toMatchObject({ status: "DEADLINE_EXCEEDED" });
        expect(await waited()).toBe(true);
        await expectStillConnected(plain);
      });

      test("cancels a call and a stream", async () => {
        const streams = () => servers.plain.metric("keyward_streams");
        const waited = await watchWaits(servers.plain);
        const calls = [begin(plain, "verify", { token: tokens.waiting }), begin(plain, "verifyStream")];
        calls[1].send({ token: tokens.good });
        await expect.poll(async () => [await waited(), await streams(), calls[1].replies.length]).toEqual([true, 1, 1]);
        for (const { cancel, ended } of calls) {
          cancel();
          expect(await ended).toMatchObject({ status: "CANCELLED" });
        }
        await expect.poll(streams).toBe(0);
        await expectStillConnected(plain);
      });

      test("loses no call to GOAWAY", async () => {
        async function call() {
          const outcome = await verify(aging, tokens.good);
          if (client.unsent && outcome.details === client.unsent) return "unsent";
          return outcome.status === "OK" && outcome.replies[0].allow ? "allow" : outcome;
        }
        await expectNoLoss(aging.tap, call, { width: client.connectionPerCall ? CALLERS : 1 });
      });
    });
  }

  // nginx takes a frame for a stream that it is done with as an error of the next call on that connection.
  test.skipIf(!findTool("nginx"))(
    "nginx can reuse a connection on which the end of a request was refused",
    async () => {
      const { plain } = lines.get(CLIENTS.find(({ start }) => start === nginx));
      for (let fewer = 0; fewer < 12; fewer++) {
        const refused = await begin(plain, "verifyBatch", { requests: oversize.slice(fewer) }).ended;
        expect(refused).toMatchObject({ status: "RESOURCE_EXHAUSTED" });
        await expectAllow(plain);
      }
      // Whether nginx meets such a frame is a matter of chance, so this looks for the frames too.
      await begin(plain, "verifyBatch", { requests: [...batch, ...batch] }).ended;
      await expectAllow(plain);
      expect(plain.tap.lateUpdates()).toEqual([]);
    },
  );

  for (const client of CLIENTS.filter(({ pings }) => pings > 0)) {
    test.skipIf(client.missing)(`${client.name} keeps connections alive with pings, idle or in a call`, async () => {
      const { idle, busy, held } = lines.get(client);
      for (const { tap } of [idle, busy])
        await expect.poll(tap.keepAlives, { timeout: 40_000 }).toBeGreaterThanOrEqual(client.pings);
      await expectAllow(idle);
      held.send({ token: tokens.good, id: "after" });
      held.end();
      expect(await held.ended).toMatchObject({ status: "OK", replies: [{ id: "before" }, { id: "after" }] });
      for (const { tap } of [idle, busy]) expect([tap.connections.length, tap.codes("GOAWAY")]).toEqual([1, []]);
    });
  }
});
