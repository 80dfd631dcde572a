// Plain HTTP routes: key sets, probes and metrics. This file has what every route shares, also those in `gateway/` and
// `status/`: one type for a request and its response in either version of HTTP, and the functions that answer it.

import type { IncomingHttpHeaders, IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import { STATUS_CODES } from "node:http";
import { Http2ServerRequest, type Http2ServerResponse } from "node:http2";

export type HttpRequest = IncomingMessage | Http2ServerRequest;
export type HttpResponse = ServerResponse | Http2ServerResponse;

/** By class, not by `httpVersion`, which a client of HTTP/1.1 can set to 2.0 in its request line. */
export const isHttp2 = (request: HttpRequest): request is Http2ServerRequest => request instanceof Http2ServerRequest;

/** One request and its response, in either version of HTTP. */
export interface Exchange {
  readonly request: HttpRequest;
  readonly response: HttpResponse;
  /** Without the query. */
  readonly path: string;
  /** The caller's `x-request-id`, if it is fit for a log. */
  readonly requestId: string | undefined;
  /** Aborts when the connection is to close. A stream must then end; other calls are answered first. */
  readonly closing: AbortSignal;
}

/** Answers the exchange and returns true, or leaves it to the next route. */
export type Route = (exchange: Exchange) => boolean | Promise<void>;

/** Refuses what looks like a piece of a token, since the id is logged. */
const REQUEST_ID_FORM = /^(?!.*eyJ)[\w.:=+/-]{1,128}$/;

export function requestIdOf(headers: IncomingHttpHeaders): string | undefined {
  const id = headers["x-request-id"];
  return typeof id === "string" && REQUEST_ID_FORM.test(id) ? id : undefined;
}

let lastGoodHost = "localhost";

/** Whether a URL can be made with this host. */
export function isUrlHost(host: string | undefined): boolean {
  if (host === lastGoodHost) return true;
  if (host === undefined || /[\s/?#@\\]/.test(host) || !URL.canParse(`http://${host}`)) return false;
  lastGoodHost = host;
  return true;
}

/**
 * RFC 9110 section 7.2. Envoy sends its cluster's name, and `keyward.8080` is a valid name although no URL can have it.
 * HTTP/2's own layer has already checked `:authority`.
 */
export function hasValidHost({ headers }: Pick<HttpRequest, "headers">): boolean {
  const { host, ":authority": authority } = headers;
  return Boolean(authority) || isUrlHost(host) || /^[\w.~-]+$/.test(host ?? "");
}

export function hostOf({ headers }: Pick<HttpRequest, "headers">): string | undefined {
  return (headers[":authority"] as string | undefined) ?? headers.host;
}

export function send(
  { request, response, requestId }: Exchange,
  status: number,
  headers: OutgoingHttpHeaders,
  body = "",
): true {
  response.writeHead(status, {
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    ...(status !== 304 && status !== 204 && { "content-length": Buffer.byteLength(body) }),
    ...(requestId !== undefined && { "x-request-id": requestId }),
    ...headers,
  });
  if (request.method === "HEAD" || body === "") response.end();
  else response.end(body);
  return true;
}

/** RFC 9457. */
export function sendProblem(
  exchange: Exchange,
  status: number,
  detail: string,
  headers: OutgoingHttpHeaders = {},
): true {
  const body = JSON.stringify({ type: "about:blank", title: STATUS_CODES[status], status, detail });
  return send(exchange, status, { "content-type": "application/problem+json", ...headers }, body);
}

/** Answers 405 unless the request only reads. */
export function refuseWrites(exchange: Exchange): boolean {
  const { method } = exchange.request;
  return (
    method !== "GET" && method !== "HEAD" && sendProblem(exchange, 405, "only GET and HEAD", { allow: "GET, HEAD" })
  );
}
