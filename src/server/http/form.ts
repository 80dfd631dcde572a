import { constants } from "node:http2";
import { ARRIVAL_TIMEOUT_MS, MAX_MESSAGE_BYTES, type Quota } from "../limits.js";
import type { HttpRequest } from "./exchange.js";
import { isHttp2 } from "./exchange.js";

/** Reads a form-encoded body. A number is the HTTP status that says why it was not read. */
export async function readForm(request: HttpRequest, bufferedBytes: Quota): Promise<URLSearchParams | 413 | 503> {
  // Node watches the arrival of HTTP/1.1 requests itself.
  const slow = isHttp2(request)
    ? setTimeout(() => request.stream.close(constants.NGHTTP2_CANCEL), ARRIVAL_TIMEOUT_MS)
    : undefined;
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    // Leaving the loop early must not destroy the request, or the error could not be sent.
    for await (const chunk of request.iterator({ destroyOnReturn: false })) {
      if (size + chunk.length > MAX_MESSAGE_BYTES) return 413;
      if (!bufferedBytes.take(chunk.length)) return 503;
      size += chunk.length;
      chunks.push(chunk);
    }
    return new URLSearchParams(Buffer.concat(chunks).toString());
  } finally {
    // The rest of a body that was refused has no longer to arrive than any other.
    if (isHttp2(request) && !request.complete) request.stream.once("close", () => clearTimeout(slow));
    else clearTimeout(slow);
    bufferedBytes.give(size);
    request.resume();
  }
}
