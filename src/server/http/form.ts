import { ByteCollector } from "../../util/byte-collector.js";
import { MAX_MESSAGE_BYTES, type Quota } from "../limits.js";
import type { Call } from "../transport/call.js";
import { chunksOf } from "./body.js";

/** Reads a form-encoded body. A number is the HTTP status that says why it was not read. */
export async function readForm(call: Call, bufferedBytes: Quota): Promise<URLSearchParams | 413 | 503> {
  const body = new ByteCollector();
  let size = 0;
  try {
    for await (const chunk of chunksOf(call)) {
      if (size + chunk.length > MAX_MESSAGE_BYTES) return 413;
      if (!bufferedBytes.take(chunk.length)) return 503;
      size += chunk.length;
      body.push(chunk);
    }
    return new URLSearchParams(body.take().toString());
  } finally {
    bufferedBytes.give(size);
  }
}
