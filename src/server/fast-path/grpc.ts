import type { ConnectError } from "@connectrpc/connect";
import type { Bytes, Fields } from "../transport/call.js";

/** A flag byte and a length. */
export const FRAME_HEADER_BYTES = 5;

const HEADERS: Fields = Object.freeze(["content-type", "application/grpc+proto"]);
const OK: Fields = Object.freeze(["grpc-status", "0"]);

export function frame(message: Bytes): Bytes {
  const { length } = message;
  return String.fromCharCode(0, length >>> 24, (length >>> 16) & 0xff, (length >>> 8) & 0xff, length & 0xff) + message;
}

export const headersFor = (requestId: string | undefined): Fields =>
  requestId === undefined ? HEADERS : [...HEADERS, "x-request-id", requestId];

export const trailersFor = (error: ConnectError | undefined): Fields =>
  error ? ["grpc-status", String(error.code), "grpc-message", encodeURIComponent(error.rawMessage)] : OK;
