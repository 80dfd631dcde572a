import { Http2ServerRequest, Http2ServerResponse, type IncomingHttpHeaders, type ServerHttp2Stream } from "node:http2";
import { Code } from "@connectrpc/connect";
import type { Logger } from "../telemetry/log.js";
import { describeError } from "../util/errors.js";
import { http1Call, http2Call } from "./fast-path/call.js";
import { serveFastPath } from "./fast-path/serve.js";
import {
  type Exchange,
  type HttpRequest,
  type HttpResponse,
  hasValidHost,
  hostOf,
  isHttp2,
  requestIdOf,
  sendProblem,
} from "./http/exchange.js";
import type { ListenerRoutes } from "./listener-routes.js";
import { type ReadAhead, serveRpc } from "./rpc/adapter.js";
import { isDisconnect } from "./rpc/errors.js";
import { createHandlers, pathOf } from "./rpc/handlers.js";
import type { RequestHandler } from "./transport/http1.js";
import type { StreamHandler } from "./transport/http2.js";

export interface Dispatcher {
  readonly onRequest: RequestHandler;
  readonly onStream: StreamHandler;
}

/** Sends each request to the fast path, to Connect, or to an HTTP route. No request can make it throw. */
export function createDispatcher(routes: ListenerRoutes, log: Logger): Dispatcher {
  const handlers = createHandlers(routes.mounts, log);
  const fastPaths = new Map(routes.fastPaths.map((fastPath) => [pathOf(fastPath.method), fastPath]));

  function report(error: unknown, requestId?: string): void {
    if (!isDisconnect(error))
      log.error(
        { event: "fault", "x-request-id": requestId, ...describeError(error) },
        "a request failed unexpectedly",
      );
  }

  function fail(exchange: Exchange, error: unknown): void {
    report(error, exchange.requestId);
    try {
      sendProblem(exchange, 500, "internal error");
    } catch {
      exchange.response.destroy();
    }
  }

  function answer(exchange: Exchange, readAhead: ReadAhead | undefined): true | Promise<void> {
    const { request, path } = exchange;
    const host = hostOf(request);
    const handler = handlers.get(path);
    // HTTP/1.0 has no Host header, and health checkers still speak it.
    if (!hasValidHost(request) && (host !== undefined || handler))
      return sendProblem(exchange, 400, "the Host header is missing or invalid");
    if (handler) return serveRpc(handler, exchange, routes.quotas.bufferedBytes, readAhead);
    for (const route of routes.httpRoutes) {
      const result = route(exchange);
      if (result) return result;
    }
    return sendNotFound(exchange);
  }

  function dispatch(request: HttpRequest, response: HttpResponse, closing: AbortSignal, readAhead?: ReadAhead): void {
    const url = request.url ?? "";
    const query = url.indexOf("?");
    const exchange = {
      request,
      response,
      closing,
      path: query < 0 ? url : url.slice(0, query),
      requestId: requestIdOf(request.headers),
    };
    try {
      const result = answer(exchange, readAhead);
      if (result !== true) result.catch((error) => fail(exchange, error));
    } catch (error) {
      fail(exchange, error);
    }
  }

  function dispatchStream(
    stream: ServerHttp2Stream,
    headers: IncomingHttpHeaders,
    closing: AbortSignal,
    readAhead?: ReadAhead,
  ): void {
    if (stream.destroyed) return;
    const response = new Http2ServerResponse(stream);
    dispatch(new Http2ServerRequest(stream, headers, {}, []), response, closing, readAhead);
  }

  return {
    onRequest(request, response, closing) {
      const fastPath = fastPaths.get(request.url ?? "");
      const handOver = (readAhead?: ReadAhead): void => dispatch(request, response, closing, readAhead);
      if (!fastPath) return handOver();
      serveFastPath(fastPath, http1Call(request, response), { quotas: routes.quotas, closing, handOver, report });
    },
    onStream(stream, headers, closing) {
      const fastPath = fastPaths.get(headers[":path"] ?? "");
      const handOver = (readAhead?: ReadAhead): void => dispatchStream(stream, headers, closing, readAhead);
      if (!fastPath) return handOver();
      serveFastPath(fastPath, http2Call(stream, headers), { quotas: routes.quotas, closing, handOver, report });
    },
  };
}

function sendNotFound(exchange: Exchange): true {
  const { request, response } = exchange;
  const type = request.headers["content-type"] ?? "";
  if (!isHttp2(request) || !/^application\/grpc(\+proto|\+json)?$/.test(type)) {
    return sendProblem(exchange, 404, "nothing is served at this path");
  }
  response.writeHead(200, { "content-type": type });
  response.addTrailers({ "grpc-status": String(Code.Unimplemented), "grpc-message": "the method is not served here" });
  response.end();
  return true;
}
