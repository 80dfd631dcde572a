import type { OutgoingHttpHeaders, ServerHttp2Stream } from "node:http2";
import type { ConnectError } from "@connectrpc/connect";
import type { Bytes } from "./fast-path.js";

/** A flag byte and a length. */
export const FRAME_HEADER_BYTES = 5;

const HEADERS = { ":status": 200, "content-type": "application/grpc+proto" };
const WITH_TRAILERS = { waitForTrailers: true, sendDate: false };
const OK = { "grpc-status": "0" };

export function frame(message: Bytes): Bytes {
  const { length } = message;
  return String.fromCharCode(0, length >>> 24, (length >>> 16) & 0xff, (length >>> 8) & 0xff, length & 0xff) + message;
}

export function beginReply(stream: ServerHttp2Stream, requestId: string | undefined): void {
  stream.respond(requestId === undefined ? HEADERS : { ...HEADERS, "x-request-id": requestId }, WITH_TRAILERS);
}

function sendOk(this: ServerHttp2Stream): void {
  this.sendTrailers(OK);
}

/** Sends the last frames, then the status. */
export function endReply(stream: ServerHttp2Stream, frames: Bytes, error?: ConnectError): void {
  const trailers: OutgoingHttpHeaders | undefined = error && {
    "grpc-status": String(error.code),
    "grpc-message": encodeURIComponent(error.rawMessage),
  };
  stream.on("wantTrailers", trailers ? () => stream.sendTrailers(trailers) : sendOk);
  // Never write an empty chunk: if it is the last of several queued writes, Node frees the others before it has sent
  // them, and the client gets whatever is in that memory.
  if (frames === "") stream.end();
  else stream.end(frames, "latin1");
}
