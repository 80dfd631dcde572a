import { isUtf8 } from "node:buffer";
import { promisify } from "node:util";
import { brotliDecompress, inflateRaw, unzip } from "node:zlib";
import { errorCode } from "../../util/errors.js";
import { MAX_DOCUMENT_BYTES } from "../jwk/key-document.js";
import { FetchError } from "../key-source.js";

/** A CDN may compress what the origin has compressed already. */
const MAX_CODINGS = 2;

const tooLarge = (): FetchError => new FetchError("malformed", "the answer is larger than 1 MiB");

/**
 * An answer's body, decompressed. No form of it that is held in memory exceeds the limit. undici's decompress
 * interceptor goes by Content-Encoding alone, which key servers get wrong.
 */
export async function readBody(stream: AsyncIterable<Buffer>, contentEncoding = "", contentType = ""): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of stream) {
    size += chunk.length;
    if (size > MAX_DOCUMENT_BYTES) throw tooLarge();
    chunks.push(chunk);
  }
  let body: Buffer = Buffer.concat(chunks);
  const codings = contentEncoding.toLowerCase().split(",");
  for (let round = 0; round < MAX_CODINGS; round++) {
    const decompress = decompressorFor(codings.pop()?.trim(), body);
    if (!decompress) continue;
    body = await decompress(body, { maxOutputLength: MAX_DOCUMENT_BYTES }).catch((error) => {
      throw errorCode(error) === "ERR_BUFFER_TOO_LARGE"
        ? tooLarge()
        : new FetchError("malformed", "the answer's compression is damaged");
    });
  }
  // The default of Java's servlets. It is not guessed: the server says so.
  const latin1 =
    /charset="?(iso-8859-1|latin1|windows-1252)\b/i.test(contentType) && !isUtf8(body) && !body.includes(0);
  return latin1 ? Buffer.from(body.toString("latin1")) : body;
}

type Decompress = (body: Buffer, options: { maxOutputLength: number }) => Promise<Buffer>;

function decompressorFor(coding: string | undefined, body: Buffer): Decompress | undefined {
  // Known by its first bytes, since buckets serve gzip without the header, and proxies unpack it and leave the header.
  if (body[0] === 0x1f && body[1] === 0x8b) return promisify(unzip);
  if (coding === "br") return promisify(brotliDecompress);
  // Servers disagree on whether "deflate" has the zlib wrapper, whose first byte ends in 8.
  if (coding === "deflate") return ((body[0] ?? 0) & 0x0f) === 8 ? promisify(unzip) : promisify(inflateRaw);
  if (coding === "zstd" || coding === "compress")
    throw new FetchError("malformed", `the answer is compressed with ${coding}, which was not asked for`);
  return undefined;
}
