// HTTP/2 by hand, for tests that need frames that no client library would send.
import { once } from "node:events";
import { connect } from "node:net";
import { HpackDecoder } from "../../dist/src/server/transport/h2/hpack.js";
import { defer } from "./cleanup.js";

export const [DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS, , PING, GOAWAY, WINDOW_UPDATE, CONTINUATION] =
  Array(10).keys();
export const [END_STREAM, ACK, END_HEADERS, PADDED, HAS_PRIORITY] = [1, 1, 4, 8, 32];
export const [PROTOCOL_ERROR, FLOW_CONTROL_ERROR, REFUSED_STREAM, CANCEL, ENHANCE_YOUR_CALM] = [1, 3, 7, 8, 11];
export const PREFACE = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");

const latin1 = (bytes) => Buffer.from(bytes, "latin1");

export function uint32(value) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

export function h2Frame(type, flags, id, payload = "") {
  const bytes = latin1(payload);
  return Buffer.concat([uint32((bytes.length << 8) | type), Buffer.of(flags), uint32(id), bytes]);
}

export const setting = (id, value) => Buffer.concat([Buffer.of(0, id), uint32(value)]);
export const initialWindow = (bytes) => setting(4, bytes);
export const windowUpdate = (id, bytes) => h2Frame(WINDOW_UPDATE, 0, id, uint32(bytes));

function hpackText(text) {
  const length = [Math.min(text.length, 127)];
  for (let rest = text.length - 127; rest >= 0; rest = rest >= 128 ? rest >> 7 : -1)
    length.push(rest >= 128 ? 128 | (rest & 127) : rest);
  return Buffer.concat([Buffer.from(length), latin1(text)]);
}

/** A header block of literals, from pairs or an object. With `indexed`, they are added to the table. */
export function headerBlock(fields, { indexed = false } = {}) {
  const pairs = Array.isArray(fields) ? fields : Object.entries(fields);
  return Buffer.concat(
    pairs.flatMap(([name, value]) => [Buffer.of(indexed ? 64 : 0), hpackText(name), hpackText(value)]),
  );
}

export const requestFields = (method, path, rest) => ({
  ":method": method,
  ":scheme": "http",
  ":authority": "localhost",
  ":path": path,
  ...rest,
});

/** A request's HEADERS frame. Only a GET ends there. */
export const request = (id, method, path, rest) =>
  h2Frame(
    HEADERS,
    END_HEADERS | (method === "GET" ? END_STREAM : 0),
    id,
    headerBlock(requestFields(method, path, rest)),
  );

/** DATA frames of the largest size. */
export function dataFrames(id, bytes, { last = true } = {}) {
  const frames = [];
  for (let at = 0; at < bytes.length; at += 16_384)
    frames.push(
      h2Frame(DATA, last && at + 16_384 >= bytes.length ? END_STREAM : 0, id, bytes.subarray(at, at + 16_384)),
    );
  return Buffer.concat(frames);
}

/** Returns a function that takes a server's bytes, and calls `onFrame` with each frame that they complete. */
export function frameParser(onFrame) {
  let rest = Buffer.alloc(0);
  return (chunk) => {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= 9 && rest.length >= 9 + rest.readUIntBE(0, 3)) {
      const whole = rest.subarray(0, 9 + rest.readUIntBE(0, 3));
      rest = rest.subarray(whole.length);
      onFrame({ type: whole[3], flags: whole[4], id: whole.readUInt32BE(5), payload: whole.subarray(9) });
    }
  };
}

/** Gathers what a server says on each stream: `{ headers, trailers, body, ended, reset }`. */
export function replyCollector() {
  const hpack = new HpackDecoder();
  const replies = new Map();
  let block = Buffer.alloc(0);
  let blockEnds = false;
  function replyOn(id) {
    if (!replies.has(id)) replies.set(id, { body: "", ended: false });
    return replies.get(id);
  }
  function add({ type, flags, id, payload }) {
    const reply = replyOn(id);
    if (type === RST_STREAM) reply.reset = payload.readUInt32BE();
    if (type === DATA)
      Object.assign(reply, { body: reply.body + payload.toString("latin1"), ended: flags === END_STREAM });
    if (type === HEADERS) blockEnds = (flags & END_STREAM) !== 0;
    if (type !== HEADERS && type !== CONTINUATION) return;
    block = Buffer.concat([block, payload]);
    if (!(flags & END_HEADERS)) return;
    const fields = hpack.decode(block, 0, block.length).map(({ name, value }) => [name, value]);
    Object.assign(reply, { [reply.headers ? "trailers" : "headers"]: Object.fromEntries(fields), ended: blockEnds });
    block = Buffer.alloc(0);
  }
  return { add, replyOn };
}

/** A client that has sent its preface, and does nothing else by itself. */
export async function dialHttp2(url, { settings = "", onFrame } = {}) {
  const socket = connect(Number(new URL(url).port), "127.0.0.1").setNoDelay();
  defer(() => socket.destroy());
  const { add, replyOn } = replyCollector();
  const seen = { goAways: [], pongs: 0 };
  let wake = () => {};
  const parse = frameParser((frame) => {
    const { type, flags, payload } = frame;
    if (type === GOAWAY) seen.goAways.push({ code: payload.readUInt32BE(4), reason: payload.toString("latin1", 8) });
    if (type === PING && flags === ACK && String(payload) === "in order") seen.pongs++;
    add(frame);
    onFrame?.(frame);
  });
  socket.on("error", () => {}).on("close", () => wake());
  socket.on("data", (chunk) => {
    parse(chunk);
    wake();
  });
  await once(socket, "connect");

  /** Resolves when the condition holds, or the connection has closed. */
  async function until(condition) {
    while (!condition() && !socket.closed) await new Promise((resolve) => (wake = resolve));
  }
  /** Resolves when the bytes have left. */
  const send = (...frames) => new Promise((resolve) => socket.write(Buffer.concat(frames), resolve));
  await send(PREFACE, h2Frame(SETTINGS, 0, 0, settings));
  return {
    socket,
    send,
    until,
    replyOn,
    goAways: seen.goAways,
    /** Resolves when the server has taken all that was sent. */
    async sync() {
      const before = seen.pongs;
      await send(h2Frame(PING, 0, 0, "in order"));
      await until(() => seen.pongs > before);
    },
    async reply(id) {
      await until(() => replyOn(id).ended || replyOn(id).reset !== undefined);
      return replyOn(id);
    },
  };
}
