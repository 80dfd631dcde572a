import { constants } from "node:http2";
import { base64Decode } from "@bufbuild/protobuf/wire";
import { Code, ConnectError, createContextValues } from "@connectrpc/connect";
import type { UniversalHandler } from "@connectrpc/connect/protocol";
import { errorToJson } from "@connectrpc/connect/protocol-connect";
import { parseTimeout } from "@connectrpc/connect/protocol-grpc";
import { universalRequestFromNodeRequest, universalResponseToNodeResponse } from "@connectrpc/connect-node";
import { MAX_TIMER_MS } from "../../util/clock.js";
import { type Exchange, type HttpRequest, hostOf, isHttp2, isUrlHost, send } from "../http/exchange.js";
import { ARRIVAL_TIMEOUT_MS, type Quota } from "../limits.js";
import { dropWhenReset, stopClientAfterReply } from "../transport/stop-sending.js";
import { EXCHANGE } from "./call.js";
import { tooMany } from "./errors.js";

/** What the fast path had read of a request before it found the request unusual. */
export interface ReadAhead {
  readonly chunks: readonly Buffer[];
  readonly complete: boolean;
}

export const GRPC_TIMEOUT = "grpc-timeout";
export const CONNECT_TIMEOUT = "connect-timeout-ms";

/** Hands one request to Connect. */
export async function serveRpc(
  handler: UniversalHandler,
  exchange: Exchange,
  bufferedBytes: Quota,
  readAhead?: ReadAhead,
): Promise<void> {
  const { request, response, requestId } = exchange;
  // Connect makes a URL of the request, and no handler reads its host.
  if (!isUrlHost(hostOf(request))) request.headers[isHttp2(request) ? ":authority" : "host"] = "localhost";
  const universal = universalRequestFromNodeRequest(
    request,
    response,
    undefined,
    createContextValues().set(EXCHANGE, exchange),
  );
  if (request.method === "GET" && handler.allowedMethods.includes("GET") && hasBadBase64(universal.url)) {
    const error = errorToJson(new ConnectError("message: is not base64", Code.InvalidArgument), undefined);
    return void send(exchange, 400, { "content-type": "application/json" }, JSON.stringify(error));
  }
  dropEndlessTimeouts(universal.header);
  const streamsIn = handler.method.methodKind === "bidi_streaming";
  // Node watches the arrival of HTTP/1.1 requests itself.
  const slow =
    isHttp2(request) && !streamsIn
      ? setTimeout(() => request.stream.close(constants.NGHTTP2_CANCEL), ARRIVAL_TIMEOUT_MS)
      : undefined;
  if (streamsIn && isHttp2(request)) dropWhenReset(request.stream);
  let taken = 0;

  async function* body(): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunksOf(request, readAhead)) {
      if (!streamsIn && !bufferedBytes.take(chunk.length)) throw tooMany("bytes of requests are being read");
      if (!streamsIn) taken += chunk.length;
      yield chunk;
    }
    clearTimeout(slow);
  }

  try {
    if (request.method === "GET") clearTimeout(slow);
    const reply = await handler({ ...universal, body: body() });
    // What Connect refused to read is thrown away, or it would block the connection.
    if (!streamsIn) request.resume();
    else if (isHttp2(request)) stopClientAfterReply(request.stream);
    const header = new Headers(reply.header);
    if (requestId !== undefined) header.set("x-request-id", requestId);
    // Not awaited to its end: Connect waits for an event that a response never emits.
    await new Promise<void>((resolve) => {
      response.once("close", resolve);
      if (isClosed(exchange)) resolve();
      universalResponseToNodeResponse({ ...reply, header }, response).then(resolve, () => resolve());
    });
  } finally {
    clearTimeout(slow);
    bufferedBytes.give(taken);
  }
}

/** Connect would report the decoder's error as an internal one. */
function hasBadBase64(url: string): boolean {
  const query = new URL(url).searchParams;
  try {
    if (query.get("base64") === "1") base64Decode(query.get("message") ?? "");
    return false;
  } catch {
    return true;
  }
}

function isClosed({ request }: Exchange): boolean {
  return isHttp2(request) ? request.stream.destroyed : request.socket.destroyed;
}

/** Leaving the loop early must not destroy the request, or the error could not be sent. */
async function* chunksOf(request: HttpRequest, readAhead: ReadAhead | undefined): AsyncGenerator<Buffer> {
  yield* readAhead?.chunks ?? [];
  if (!readAhead?.complete) yield* request.iterator({ destroyOnReturn: false });
}

/** Connect sets a timer for the deadline, and one that overflows fires at once. Clients send such values for "none". */
function dropEndlessTimeouts(header: Headers): void {
  if ((parseTimeout(header.get(GRPC_TIMEOUT), Number.MAX_SAFE_INTEGER).timeoutMs ?? 0) > MAX_TIMER_MS)
    header.delete(GRPC_TIMEOUT);
  if (Number(header.get(CONNECT_TIMEOUT)) > MAX_TIMER_MS) header.delete(CONNECT_TIMEOUT);
}
