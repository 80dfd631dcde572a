import { Code } from "@connectrpc/connect";
import type { Logger } from "../telemetry/log.js";
import { describeError } from "../util/errors.js";
import type { FastPathContext } from "./fast-path/call-context.js";
import { serveFastPath } from "./fast-path/serve.js";
import { type Exchange, hasValidHost, hostOf, requestIdOf, sendProblem } from "./http/exchange.js";
import type { ListenerRoutes } from "./listener-routes.js";
import { type ReadAhead, serveRpc } from "./rpc/adapter.js";
import { isDisconnect } from "./rpc/errors.js";
import { createHandlers, pathOf } from "./rpc/handlers.js";
import type { Call, CallHandler } from "./transport/call.js";

/** Sends each request to the fast path, to Connect, or to an HTTP route. No request can make it throw. */
export function createDispatcher(routes: ListenerRoutes, log: Logger): CallHandler {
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
      exchange.call.reset("failed");
    }
  }

  function answer(exchange: Exchange, readAhead: ReadAhead | undefined): true | Promise<void> {
    const { call, path } = exchange;
    const handler = handlers.get(path);
    // HTTP/1.0 has no Host header, and health checkers still speak it.
    if (!hasValidHost(call) && (hostOf(call) !== undefined || handler))
      return sendProblem(exchange, 400, "the Host header is missing or invalid");
    if (handler) return serveRpc(handler, exchange, routes.quotas.bufferedBytes, readAhead);
    for (const route of routes.httpRoutes) {
      const result = route(exchange);
      if (result) return result;
    }
    return sendNotFound(exchange);
  }

  function dispatch(call: Call, readAhead?: ReadAhead): void {
    const { target } = call;
    const query = target.indexOf("?");
    const exchange = { call, path: query < 0 ? target : target.slice(0, query), requestId: requestIdOf(call.headers) };
    try {
      const result = answer(exchange, readAhead);
      if (result !== true) result.catch((error) => fail(exchange, error));
    } catch (error) {
      fail(exchange, error);
    }
  }

  const context: FastPathContext = { quotas: routes.quotas, handOver: dispatch, report };
  return (call) => {
    const fastPath = fastPaths.get(call.target);
    if (fastPath) serveFastPath(fastPath, call, context);
    else dispatch(call);
  };
}

function sendNotFound(exchange: Exchange): true {
  const { call } = exchange;
  const type = call.headers["content-type"] ?? "";
  if (!call.isHttp2 || !/^application\/grpc(\+proto|\+json)?$/.test(type)) {
    return sendProblem(exchange, 404, "nothing is served at this path");
  }
  const trailers = ["grpc-status", String(Code.Unimplemented), "grpc-message", "the method is not served here"];
  call.reply(200, ["content-type", type], "", trailers);
  return true;
}
