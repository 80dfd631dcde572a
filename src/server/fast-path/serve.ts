import type { IncomingHttpHeaders } from "node:http";
import { parseTimeout as parseConnectTimeout } from "@connectrpc/connect/protocol-connect";
import { parseTimeout as parseGrpcTimeout } from "@connectrpc/connect/protocol-grpc";
import { MAX_TIMER_MS } from "../../util/clock.js";
import { hasValidHost, requestIdOf } from "../http/exchange.js";
import { CONNECT_TIMEOUT, GRPC_TIMEOUT } from "../rpc/adapter.js";
import type { Call } from "../transport/call.js";
import type { CallOptions, FastPathContext, Form } from "./call-context.js";
import type { FastPath } from "./fast-path.js";
import { serveStream } from "./serve-stream.js";
import { serveUnary } from "./serve-unary.js";

const FORMS = new Map<string | undefined, Form>([
  ["application/grpc", "grpc"],
  ["application/grpc+proto", "grpc"],
  ["application/proto", "proto"],
  ["application/json", "json"],
  ["application/json; charset=utf-8", "json"],
]);

/** Serves a request on the fast path if it is plain. Anything unusual or wrong goes to Connect. */
export function serveFastPath(fastPath: FastPath, call: Call, context: FastPathContext): void {
  const options = callOptionsOf(call);
  if (!options || !take(fastPath, call, options, context)) context.handOver(call);
}

function take(fastPath: FastPath, call: Call, options: CallOptions, context: FastPathContext): boolean {
  if (fastPath.kind === "stream") {
    if (options.form !== "grpc" || call.closing.aborted || !context.quotas.streams.take(1)) return false;
    serveStream(fastPath, call, options, context);
    return true;
  }
  const answer = options.form === "json" ? fastPath.json : fastPath.proto;
  if (answer) serveUnary(fastPath.method, answer, call, options, context);
  return answer !== undefined;
}

function callOptionsOf(call: Call): CallOptions | undefined {
  const { headers } = call;
  const form = FORMS.get(headers["content-type"]);
  if (!form || call.method !== "POST" || !hasValidHost(call) || (form === "grpc" && !call.isHttp2)) return undefined;
  const encoding = headers[form === "grpc" ? "grpc-encoding" : "content-encoding"];
  if (encoding !== undefined && encoding !== "identity") return undefined;
  const timeoutMs = timeoutOf(headers, form);
  if (timeoutMs !== undefined && !(timeoutMs > 0 && timeoutMs <= MAX_TIMER_MS)) return undefined;
  return { form, requestId: requestIdOf(headers), deadlineMs: timeoutMs && performance.now() + timeoutMs };
}

/** NaN when it cannot be read. */
function timeoutOf(headers: IncomingHttpHeaders, form: Form): number | undefined {
  const value = headers[form === "grpc" ? GRPC_TIMEOUT : CONNECT_TIMEOUT];
  if (value === undefined) return undefined;
  const parse = form === "grpc" ? parseGrpcTimeout : parseConnectTimeout;
  return parse(String(value), Number.MAX_SAFE_INTEGER).timeoutMs ?? Number.NaN;
}
