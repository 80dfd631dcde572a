import { once } from "node:events";
import { connect as connectHttp2 } from "node:http2";
import { connect } from "node:net";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { defer } from "./cleanup.js";

export const rpcPath = (method) => `/keyward.v1.AuthService/${method}`;

/** A gRPC frame. */
export function frame(message, flags = 0, length = message.length) {
  const header = Buffer.alloc(5, flags);
  header.writeUInt32BE(length, 1);
  return Buffer.concat([header, message]);
}

export function unframe(bytes) {
  const messages = [];
  for (let at = 0; at < bytes.length; at += 5 + messages.at(-1).length)
    messages.push(bytes.subarray(at + 5, at + 5 + bytes.readUInt32BE(at + 1)));
  return messages;
}

export function openHttp2(url, options) {
  const session = connectHttp2(url, options).on("error", () => {});
  defer(() => session.destroy());
  return session;
}

/** A PING and its answer: the server has then read the frames that went out before it. */
export async function ping(session) {
  if (session.connecting) await once(session, "connect");
  await new Promise((resolve, reject) => session.ping((error) => (error ? reject(error) : resolve())));
}

/** Opens a POST stream. `reply` resolves when it has closed, to its status, headers (with trailers) and body. */
export function openCall(session, path, headers) {
  const stream = session.request({
    ":method": "POST",
    ":path": path,
    "content-type": "application/grpc",
    te: "trailers",
    ...headers,
  });
  const chunks = [];
  const seen = {};
  const note = (received) => Object.assign(seen, received);
  stream
    .on("response", note)
    .on("trailers", note)
    .on("data", (chunk) => chunks.push(chunk))
    .on("error", () => {});
  const reply = new Promise((resolve) =>
    stream.on("close", () =>
      resolve({ status: seen[":status"], headers: seen, body: Buffer.concat(chunks), rstCode: stream.rstCode }),
    ),
  );
  return { stream, reply, received: () => Buffer.concat(chunks) };
}

/** Sends the chunks one by one, and ends. */
export async function call(session, path, chunks, headers) {
  const { stream, reply } = openCall(session, path, headers);
  for (const chunk of chunks) await Promise.race([reply, new Promise((resolve) => stream.write(chunk, resolve))]);
  stream.end();
  return reply;
}

/** Writes raw bytes, piece by piece, and resolves to all that comes back before the server closes, or `until` matches. */
export async function rawExchange(port, pieces, until) {
  const socket = connect(port, "127.0.0.1").setNoDelay().setEncoding("latin1");
  defer(() => socket.destroy());
  let received = "";
  socket
    .on("error", () => {})
    .on("data", (text) => {
      received += text;
      if (until?.test(received)) socket.destroy();
    });
  const closed = new Promise((resolve) => socket.on("close", resolve));
  await once(socket, "connect");
  for (const [index, piece] of pieces.entries()) {
    // A server that has answered a later connection has read the last piece, so the two do not reach it as one.
    if (index > 0) await rawExchange(port, ["GET /healthz HTTP/1.0\r\n\r\n"]);
    socket.write(piece, "latin1");
  }
  await closed;
  return received;
}

/** A protobuf field that holds bytes, text or a message. */
export const field = (number, value) =>
  Buffer.from(new BinaryWriter().tag(number, WireType.LengthDelimited).bytes(Buffer.from(value)).finish());
