// One gRPC call, straight on `node:http2`. grpc-js and Connect write each message by itself; this sends all the
// requests of one turn of the event loop in one write, which is what makes the client fast (see docs/performance.md).

import { type ClientHttp2Session, constants, type IncomingHttpHeaders } from "node:http2";
import { unescape as unescapeText } from "node:querystring";
import { systemClock } from "../util/clock.js";
import { errorCode } from "../util/errors.js";

/** The gRPC status codes that the client tells apart. */
export const Status = {
  ok: 0,
  unknown: 2,
  invalidArgument: 3,
  notFound: 5,
  permissionDenied: 7,
  unimplemented: 12,
  internal: 13,
  unavailable: 14,
  unauthenticated: 16,
} as const;

export interface CallEnd {
  readonly code: number;
  /** What happened, for people. */
  readonly cause: string;
}

export interface CallListener {
  /** If it throws, the call ends as `internal`. */
  onMessage(message: Buffer): void;
  /** Called once, last, and never before the call has been returned. */
  onEnd(end: CallEnd): void;
  /** The server takes nothing new on this connection, though it may still answer what it has read. */
  onGoaway?(): void;
  onDrain?(): void;
}

export interface GrpcCall {
  /** One write for all of them. */
  send(messages: readonly Uint8Array[]): void;
  unsentBytes(): number;
  /** No more messages follow. */
  finish(): void;
  cancel(): void;
}

/** A flag byte and a length. */
const FRAME_HEADER_BYTES = 5;
/** gRPC's usual limit, and four times the largest key set that Keyward holds. */
const MAX_REPLY_BYTES = 4 * 1024 * 1024;
/** Of a status message, which a proxy may have written, and which ends up in logs. */
const MAX_CAUSE_LENGTH = 200;
/** For a stream whose status has come. */
const CLOSE_TIMEOUT_MS = 1000;

function frame(messages: readonly Uint8Array[]): Buffer {
  const frames = Buffer.allocUnsafe(messages.reduce((sum, { length }) => sum + FRAME_HEADER_BYTES + length, 0));
  let at = 0;
  for (const message of messages) {
    at = frames.writeUInt32BE(message.length, frames.writeUInt8(0, at));
    frames.set(message, at);
    at += message.length;
  }
  return frames;
}

function createDeframer(onMessage: (message: Buffer) => void): (chunk: Buffer) => void {
  let chunks: Buffer[] = [];
  let missingBytes = 0;
  return (chunk) => {
    chunks.push(chunk);
    missingBytes -= chunk.length;
    if (missingBytes > 0) return;
    const bytes = chunks.length === 1 ? chunk : Buffer.concat(chunks);
    let at = 0;
    while (bytes.length - at >= FRAME_HEADER_BYTES) {
      const length = bytes.readUInt32BE(at + 1);
      if (bytes[at] !== 0 || length > MAX_REPLY_BYTES) throw new Error("not a plain gRPC frame");
      const end = at + FRAME_HEADER_BYTES + length;
      missingBytes = end - bytes.length;
      if (missingBytes > 0) break;
      onMessage(bytes.subarray(at + FRAME_HEADER_BYTES, end));
      at = end;
    }
    chunks = at === bytes.length ? [] : [bytes.subarray(at)];
  };
}

function statusIn(headers: IncomingHttpHeaders): CallEnd | undefined {
  const code = headers["grpc-status"];
  if (code === undefined) return undefined;
  const message = unescapeText(String(headers["grpc-message"] ?? "")).slice(0, MAX_CAUSE_LENGTH);
  return { code: Number(code), cause: `gRPC status ${Number(code)}${message && `: ${message}`}` };
}

/** For an answer that is not gRPC, such as a proxy's. */
function refusalIn(headers: IncomingHttpHeaders): CallEnd | undefined {
  const status = Number(headers[":status"]);
  if (status === 200 && headers["content-type"]?.startsWith("application/grpc")) return undefined;
  const code = status === 404 ? Status.unimplemented : status >= 500 ? Status.unavailable : Status.unknown;
  return { code, cause: `HTTP status ${status}, without a gRPC answer` };
}

/** One call to a method of `AuthService`, on a session that is neither closed nor destroyed. */
export function startCall(session: ClientHttp2Session, method: string, listener: CallListener): GrpcCall {
  const stream = session.request({
    ":method": "POST",
    ":path": `/keyward.v1.AuthService/${method}`,
    "content-type": "application/grpc+proto",
    te: "trailers",
  });
  const deframe = createDeframer(listener.onMessage);
  let status: CallEnd | undefined;
  let ended = false;

  function reset(): void {
    if (!stream.pending) stream.close(constants.NGHTTP2_CANCEL);
    // `close` alone would wait for unsent bytes, which a server that has stopped reading never takes.
    stream.destroy();
  }

  function end(how: CallEnd): void {
    if (ended) return;
    ended = true;
    if (listener.onGoaway) session.off("goaway", listener.onGoaway);
    // A call that both sides have ended closes by itself. Servers drop a connection that resets many streams.
    if ((how === status || how.code === Status.unimplemented) && stream.writableEnded && !stream.destroyed)
      stream.once("close", systemClock.after(CLOSE_TIMEOUT_MS, reset));
    else reset();
    listener.onEnd(how);
  }

  const endAsTold = (): void => end(status ?? { code: Status.unavailable, cause: "the connection was lost" });

  stream.on("response", (headers) => {
    status = statusIn(headers);
    const early = status ?? refusalIn(headers);
    if (early) end(early);
  });
  stream.on("data", (chunk: Buffer) => {
    try {
      if (!ended) deframe(chunk);
    } catch {
      end({ code: Status.internal, cause: "an answer could not be read" });
    }
  });
  stream.on("trailers", (trailers) => {
    status = statusIn(trailers);
  });
  stream.on("error", (error) => {
    const internalError =
      errorCode(error) === "ERR_HTTP2_STREAM_ERROR" && stream.rstCode === constants.NGHTTP2_INTERNAL_ERROR;
    // A stream that never got its connection has the socket's error as its cause.
    end({ code: internalError ? Status.internal : Status.unavailable, cause: errorCode(error.cause ?? error) });
  });
  stream.on("end", endAsTold).on("close", endAsTold);
  if (listener.onDrain) stream.on("drain", listener.onDrain);
  if (listener.onGoaway) session.once("goaway", listener.onGoaway);

  return {
    send: (messages) => void (stream.writable && stream.write(frame(messages))),
    unsentBytes: () => stream.writableLength,
    finish: () => void (stream.writable && stream.end()),
    cancel: () => end({ code: Status.unavailable, cause: "Keyward did not answer" }),
  };
}
