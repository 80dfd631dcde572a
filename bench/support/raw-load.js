// Unary gRPC written as raw HTTP/2 frames: on one core, ghz and Node's client cost more than the server does.
import { once } from "node:events";
import { connect } from "node:net";
import { setImmediate as nextTurn } from "node:timers/promises";
import { frame, rpcPath } from "../../test/support/wire.js";
import { isAllow, rateOf, requestOf } from "./grpc-load.js";

const [DATA, HEADERS, SETTINGS, WINDOW_UPDATE] = [0, 1, 4, 8];
const [END_STREAM, ACK, END_HEADERS] = [1, 1, 4];
/** Below the server's limit on streams, and small enough never to fill its flow-control window. */
const MAX_IN_FLIGHT = 1000;
const PATIENCE_MS = 20_000;

function http2Frame(type, flags, streamId, payload) {
  const header = Buffer.from([0, 0, 0, type, flags, 0, 0, 0, 0]);
  header.writeUIntBE(payload.length, 0, 3);
  header.writeUInt32BE(streamId, 5);
  return Buffer.concat([header, Buffer.from(payload)]);
}

/** HPACK: POST and http from the static table; the first request adds its other headers to the dynamic one. */
const ADDED = {
  ":path": rpcPath("Verify"),
  ":authority": "localhost",
  "content-type": "application/grpc",
  te: "trailers",
};
const literal = (text) => [text.length, ...Buffer.from(text)];
const FIRST_HEADERS = [
  0x83,
  0x86,
  ...Object.entries(ADDED).flatMap(([name, value]) => [0x40, ...literal(name), ...literal(value)]),
];
const LATER_HEADERS = Buffer.from([0x83, 0x86, 0xc1, 0xc0, 0xbf, 0xbe]);

/** The frames of a connection's call number `index`. */
const callFrames = (index, message) => [
  http2Frame(HEADERS, END_HEADERS, 2 * index + 1, index === 0 ? FIRST_HEADERS : LATER_HEADERS),
  http2Frame(DATA, END_STREAM, 2 * index + 1, message),
];

/** A connection that tells `onAnswer` the number of each call that has ended. `finish` throws unless all were allows. */
async function open(port, onAnswer) {
  const socket = connect({ port, host: "127.0.0.1", noDelay: true });
  const opening = [
    Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
    http2Frame(SETTINGS, 0, 0, []),
    http2Frame(WINDOW_UPDATE, 0, 0, [0x70, 0, 0, 0]),
  ];
  socket.write(Buffer.concat(opening));
  await once(socket, "data");
  socket.write(http2Frame(SETTINGS, ACK, 0, []));
  let [allowed, rest] = [0, Buffer.alloc(0)];
  const connection = {
    socket,
    sent: 0,
    answered: 0,
    finish() {
      socket.destroy();
      if (allowed !== connection.sent) throw new Error(`${allowed} of ${connection.sent} calls were allowed`);
    },
  };
  socket.on("data", (chunk) => {
    const bytes = rest.length > 0 ? Buffer.concat([rest, chunk]) : chunk;
    let at = 0;
    for (
      ;
      at + 9 <= bytes.length && at + 9 + bytes.readUIntBE(at, 3) <= bytes.length;
      at += 9 + bytes.readUIntBE(at, 3)
    ) {
      const [type, flags] = [bytes[at + 3], bytes[at + 4]];
      if (type === DATA && bytes.readUIntBE(at, 3) >= 9 && isAllow(bytes, at + 14)) allowed++;
      if (type !== HEADERS || !(flags & END_STREAM)) continue;
      connection.answered++;
      onAnswer?.(bytes.readUInt32BE(at + 5) >> 1);
    }
    rest = bytes.subarray(at);
  });
  return connection;
}

/** Resolves to the rate reached, and each call's latency from the time that it was due, so that a stall counts in full. */
export async function pacedCalls(port, token, rps, seconds) {
  const total = Math.round(rps * seconds);
  const message = frame(requestOf(token));
  const calls = Array.from({ length: total }, (_, index) => Buffer.concat(callFrames(index, message)));
  const latenciesMs = new Float64Array(total);
  const connection = await open(port, (index) => {
    latenciesMs[index] = performance.now() - startMs - (1000 * index) / rps;
  });
  const startMs = performance.now();
  while (connection.answered < total && performance.now() - startMs < 1000 * seconds + PATIENCE_MS) {
    const { sent, answered, socket } = connection;
    const due = Math.min(total, answered + MAX_IN_FLIGHT, Math.floor(((performance.now() - startMs) * rps) / 1000) + 1);
    if (due > sent) socket.write(due === sent + 1 ? calls[sent] : Buffer.concat(calls.slice(sent, due)));
    connection.sent = Math.max(sent, due);
    await nextTurn();
  }
  connection.finish();
  return { rate: total / ((performance.now() - startMs) / 1000), latenciesMs };
}

/** Keeps 32 calls in flight on each of 4 connections, as h2load does. `next` gives framed requests. */
export const unaryRate = (port, next) =>
  rateOf(async (running) => {
    async function loop() {
      const connection = await open(port);
      const { socket } = connection;
      socket.setTimeout(PATIENCE_MS, () => socket.destroy(new Error("no answer")));
      for (;;) {
        const frames = [];
        while ((running() || connection.sent === 0) && connection.sent - connection.answered < 32)
          frames.push(...callFrames(connection.sent++, next()));
        if (frames.length > 0) socket.write(Buffer.concat(frames));
        if (connection.answered === connection.sent) break;
        await once(socket, "data");
      }
      connection.finish();
      return connection.answered;
    }
    return (await Promise.all(Array.from({ length: 4 }, loop))).reduce((sum, count) => sum + count);
  });
