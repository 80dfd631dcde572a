import { base64Decode } from "@bufbuild/protobuf/wire";
import { Code, ConnectError, createContextValues } from "@connectrpc/connect";
import type { UniversalHandler, UniversalServerResponse } from "@connectrpc/connect/protocol";
import { errorToJson } from "@connectrpc/connect/protocol-connect";
import { parseTimeout } from "@connectrpc/connect/protocol-grpc";
import { MAX_TIMER_MS } from "../../util/clock.js";
import { chunksOf } from "../http/body.js";
import { type Exchange, send } from "../http/exchange.js";
import type { Quota } from "../limits.js";
import { type Call, type Fields, HIGH_WATER_BYTES } from "../transport/call.js";
import { EXCHANGE } from "./call.js";
import { tooMany } from "./errors.js";

/** What the fast path had read of a request before it found the request unusual. */
export interface ReadAhead {
  readonly bytes: Buffer;
  readonly complete: boolean;
}

export const GRPC_TIMEOUT = "grpc-timeout";
export const CONNECT_TIMEOUT = "connect-timeout-ms";

/** Connect keeps each chunk of a unary request as an object, so none counts for less than this. */
const MIN_CHUNK_BYTES = 256;

/** Hands one request to Connect. */
export async function serveRpc(
  handler: UniversalHandler,
  exchange: Exchange,
  bufferedBytes: Quota,
  readAhead?: ReadAhead,
): Promise<void> {
  const { call, requestId } = exchange;
  // No handler reads the host, and a valid one may not fit in a URL.
  const url = new URL(call.target, "http://localhost");
  if (call.method === "GET" && handler.allowedMethods.includes("GET") && hasBadBase64(url)) {
    const error = errorToJson(new ConnectError("message: is not base64", Code.InvalidArgument), undefined);
    return void send(exchange, 400, { "content-type": "application/json" }, JSON.stringify(error));
  }
  const streamsIn = handler.method.methodKind === "bidi_streaming";
  if (streamsIn) call.expectStream();
  const closed = new AbortController();
  call.onClose(() => closed.abort());
  let taken = 0;

  function counted(chunk: Buffer): Buffer {
    const size = streamsIn ? 0 : Math.max(chunk.length, MIN_CHUNK_BYTES);
    if (!bufferedBytes.take(size)) throw tooMany("bytes of requests are being read");
    taken += size;
    return chunk;
  }

  async function* body(): AsyncGenerator<Uint8Array> {
    if (readAhead?.bytes.length) yield counted(readAhead.bytes);
    if (!readAhead?.complete) for await (const chunk of chunksOf(call)) yield counted(chunk);
  }

  try {
    const reply = await handler({
      httpVersion: call.isHttp2 ? "2.0" : "1.1",
      method: call.method,
      url: url.href,
      header: headersOf(call),
      body: body(),
      signal: closed.signal,
      contextValues: createContextValues().set(EXCHANGE, { requestId, closing: call.closing }),
    });
    await sendReply(call, reply, requestId);
  } finally {
    bufferedBytes.give(taken);
  }
}

/** Resolves when the reply has ended, or the call has closed. */
async function sendReply(call: Call, reply: UniversalServerResponse, requestId: string | undefined): Promise<void> {
  const header = new Headers(reply.header);
  if (requestId !== undefined) header.set("x-request-id", requestId);
  if (!reply.body) return call.reply(reply.status, fieldsOf(header), "", reply.trailer && fieldsOf(reply.trailer));

  let wake = (): void => {};
  call.onDrain(() => wake());
  call.onClose(() => wake());
  const begin = (): void => void (call.status ?? call.begin(reply.status, fieldsOf(header)));
  for await (const chunk of reply.body) {
    if (call.closed) return;
    begin();
    call.write(Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length).toString("latin1"));
    if (call.unsent() < HIGH_WATER_BYTES || call.closed) continue;
    await new Promise<void>((resolve) => {
      wake = resolve;
    });
  }
  begin();
  // Connect fills these in as the body ends.
  call.end(reply.trailer && fieldsOf(reply.trailer));
}

const fieldsOf = (headers: Headers): Fields => [...headers].flat();

function headersOf(call: Call): Headers {
  const header = new Headers();
  for (const [name, value = ""] of Object.entries(call.headers))
    if (!name.startsWith(":")) header.set(name, String(value));
  dropEndlessTimeouts(header);
  return header;
}

/** Connect would report the decoder's error as an internal one. */
function hasBadBase64({ searchParams }: URL): boolean {
  try {
    if (searchParams.get("base64") === "1") base64Decode(searchParams.get("message") ?? "");
    return false;
  } catch {
    return true;
  }
}

/** Connect sets a timer for the deadline, and one that overflows fires at once. Clients send such values for "none". */
function dropEndlessTimeouts(header: Headers): void {
  if ((parseTimeout(header.get(GRPC_TIMEOUT), Number.MAX_SAFE_INTEGER).timeoutMs ?? 0) > MAX_TIMER_MS)
    header.delete(GRPC_TIMEOUT);
  if (Number(header.get(CONNECT_TIMEOUT)) > MAX_TIMER_MS) header.delete(CONNECT_TIMEOUT);
}
