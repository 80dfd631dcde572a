import { once } from "node:events";
import { connect } from "node:net";
import { connect as connectTls } from "node:tls";
import { describe, expect, test } from "vitest";
import { VerifyRequestSchema } from "../../../dist/gen/keyward/v1/verify_pb.js";
import { findTool } from "../../../scripts/tools.js";
import { createAuthority } from "../../support/certificates.js";
import { defer } from "../../support/cleanup.js";
import { frameParser, GOAWAY, HEADERS, h2Frame, PING, PREFACE, SETTINGS } from "../../support/h2-frames.js";
import { HTTP2 } from "../../support/http2.js";
import { startKeyward } from "../../support/keyward.js";
import { startProvider } from "../../support/provider.js";
import { field, frame, openCall, openHttp2, rpcPath } from "../../support/wire.js";

const ID_FIELD = VerifyRequestSchema.field.id.number;

async function start(config) {
  const provider = await startProvider();
  return startKeyward({ issuers: [provider.issuer()], ...config });
}

function own(socket) {
  defer(() => socket.destroy());
  return socket.on("error", () => {});
}

const dial = (port, options) => own(connect({ port: Number(port), host: "127.0.0.1", ...options }));

const post = (method, type, body) =>
  `POST ${rpcPath(method)} HTTP/1.1\r\nhost: a\r\ncontent-type: ${type}\r\ncontent-length: ${body.length}\r\n\r\n${body}`;
const WATCH = post("WatchKeys", "application/connect+json", frame(Buffer.from("{}")).toString("latin1"));

/** An HTTP/2 client that does nothing by itself. */
function speakHttp2(socket) {
  const frames = [];
  socket.on(
    "data",
    frameParser((received) => frames.push(received)),
  );
  const send = (type, flags, id, payload) => socket.write(h2Frame(type, flags, id, payload));
  socket.write(PREFACE);
  send(SETTINGS, 0, 0);
  const all = (type) => frames.filter((received) => received.type === type);
  async function first(type) {
    await expect.poll(() => all(type).length, { interval: 5 }).toBeGreaterThan(0);
    return all(type)[0].payload;
  }
  return { send, all, first };
}

test("pipelined streams give their places back when the connection is lost", async () => {
  const keyward = await start({ public_listen: "127.0.0.1:0" });
  const subscribers = () => keyward.metric("keyward_subscribers", { listener: "public" });
  const socket = dial(new URL(keyward.publicUrl).port);
  socket.write(WATCH.repeat(20), "latin1");
  await expect.poll(subscribers).toBe(20);
  socket.destroy();
  await expect.poll(subscribers).toBe(0);
  expect(keyward.logs("fault")).toEqual([]);
});

test("pipelined calls give their bytes back when the connection is lost", async () => {
  const keyward = await start();
  const subscribers = () => keyward.metric("keyward_subscribers");
  const padded = `{}${" ".repeat(250_000)}`;
  // 140 MB in all, which is more than a listener holds at once.
  for (let round = 0; round < 28; round++) {
    const socket = dial(keyward.port);
    socket.write(WATCH + post("GetJwks", "application/json", padded).repeat(20) + WATCH, "latin1");
    await expect.poll(subscribers, { interval: 5 }).toBe(2);
    socket.destroy();
    await expect.poll(subscribers, { interval: 5 }).toBe(0);
  }
  const init = { method: "POST", headers: { "content-type": "application/json" }, body: padded };
  expect((await fetch(keyward.url + rpcPath("Health"), init)).status).toBe(200);
});

test("a held-up stream that is reset without an error code gives its place back", async () => {
  const keyward = await start();
  const session = openHttp2(keyward.url, { settings: { initialWindowSize: 0 } });
  // Each answer echoes its id, so these are more than is kept for a client that does not read.
  const requests = Buffer.concat(Array(2000).fill(frame(field(ID_FIELD, "x".repeat(100)))));
  const calls = [{}, { "grpc-encoding": "gzip" }].map((headers) => openCall(session, rpcPath("VerifyStream"), headers));
  await Promise.all(calls.map(({ stream }) => new Promise((resolve) => stream.write(requests, resolve))));
  await expect.poll(() => keyward.metric("keyward_streams")).toBe(2);
  for (const { stream } of calls) stream.destroy();
  await expect.poll(() => keyward.metric("keyward_streams")).toBe(0);
  expect([session.destroyed, keyward.logs("fault")]).toEqual([false, []]);
});

test("a drain answers what was sent before its ping was, and a GOAWAY says what was taken", async () => {
  const keyward = await start();
  const client = speakHttp2(dial(keyward.port));
  await client.first(SETTINGS);
  const exited = keyward.stop();
  const ping = await client.first(PING);
  // GET http://a/healthz
  client.send(HEADERS, 5, 1, [0x82, 0x86, 0x04, 8, ...Buffer.from("/healthz"), 0x01, 1, 97]);
  client.send(PING, 1, 0, ping);
  expect((await exited).code).toBe(0);
  const lastIds = client.all(GOAWAY).map(({ payload }) => payload.readUInt32BE(0));
  // Node cannot send the advance notice of RFC 9113 section 6.8.
  expect([...new Set(lastIds)]).toEqual(HTTP2 === "node" ? [1] : [2 ** 31 - 1, 1]);
  expect(client.all(HEADERS)).toHaveLength(1);
});

describe.skipIf(!findTool("openssl"))("HTTP/2 peers that fall silent", () => {
  test("are cut: before the preface, before their settings, in a refused body, and after GOAWAY", async () => {
    const authority = createAuthority();
    const { certFile, keyFile } = authority.issue();
    const [secure, plain, aging] = await Promise.all([
      start({ tls: { cert: certFile, key: keyFile } }),
      start(),
      start({ max_connection_age: "1s" }),
    ]);
    const mute = own(connectTls({ port: secure.port, host: "127.0.0.1", ca: authority.ca, ALPNProtocols: ["h2"] }));
    await once(mute, "secureConnect");
    const unsettled = dial(plain.port);
    unsettled.write(PREFACE);
    const staying = dial(aging.port, { allowHalfOpen: true });
    await speakHttp2(staying).first(GOAWAY);
    const refused = openCall(openHttp2(plain.url), "/status/explain").stream;
    refused.write(Buffer.alloc(300_000));
    mute.resume();
    unsettled.resume();
    function cut() {
      // Only a write shows that the other end is gone.
      if (staying.readableEnded) staying.write("x");
      return [mute.closed, unsettled.closed, refused.closed, staying.closed];
    }
    await expect.poll(cut, { timeout: 15_000, interval: 500 }).toEqual([true, true, true, true]);
  }, 30_000);
});
