// Plain HTTP routes: key sets, probes and metrics. This file has what every route shares, also those in `gateway/` and
// `status/`: the request as a route sees it, and the functions that answer it.

import { type IncomingHttpHeaders, STATUS_CODES } from "node:http";
import type { Call } from "../transport/call.js";

/** A call, with what every route wants to know of it. */
export interface Exchange {
  readonly call: Call;
  /** Without the query. */
  readonly path: string;
  /** The caller's `x-request-id`, if it is fit for a log. */
  readonly requestId: string | undefined;
}

/** By names in lower case. */
export type ReplyHeaders = Readonly<Record<string, string>>;

/** Answers the exchange and returns true, or leaves it to the next route. */
export type Route = (exchange: Exchange) => boolean | Promise<void>;

const REQUEST_ID_FORM = /^[\w.:=+/-]{1,128}$/;

/** Refuses what looks like a piece of a token, since the id is logged. */
export function requestIdOf(headers: IncomingHttpHeaders): string | undefined {
  const id = headers["x-request-id"];
  return typeof id === "string" && REQUEST_ID_FORM.test(id) && !id.includes("eyJ") ? id : undefined;
}

let lastGoodHost = "localhost";

/** Whether a URL can be made with this host. */
function isUrlHost(host: string | undefined): boolean {
  if (host === lastGoodHost) return true;
  if (host === undefined || /[\s/?#@\\]/.test(host) || !URL.canParse(`http://${host}`)) return false;
  lastGoodHost = host;
  return true;
}

/**
 * RFC 9110 section 7.2. Envoy sends its cluster's name, and `keyward.8080` is a valid name although no URL can have it.
 * HTTP/2's own layer has already checked `:authority`.
 */
export function hasValidHost({ headers }: Call): boolean {
  const { host, ":authority": authority } = headers;
  return Boolean(authority) || isUrlHost(host) || /^[\w.~-]+$/.test(host ?? "");
}

export function hostOf({ headers }: Call): string | undefined {
  return (headers[":authority"] as string | undefined) ?? headers.host;
}

export function send({ call, requestId }: Exchange, status: number, headers: ReplyHeaders, text = ""): true {
  const body = Buffer.from(text).toString("latin1");
  const all = {
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    ...(status !== 304 && status !== 204 && { "content-length": `${body.length}` }),
    ...(requestId !== undefined && { "x-request-id": requestId }),
    ...headers,
  };
  call.reply(status, Object.entries(all).flat(), body);
  return true;
}

/** RFC 9457. */
export function sendProblem(exchange: Exchange, status: number, detail: string, headers: ReplyHeaders = {}): true {
  const body = JSON.stringify({ type: "about:blank", title: STATUS_CODES[status], status, detail });
  return send(exchange, status, { "content-type": "application/problem+json", ...headers }, body);
}

/** Answers 405 unless the request only reads. */
export function refuseWrites(exchange: Exchange): boolean {
  const { method } = exchange.call;
  return (
    method !== "GET" && method !== "HEAD" && sendProblem(exchange, 405, "only GET and HEAD", { allow: "GET, HEAD" })
  );
}
