// Forward auth learns of the end user's request from headers, and there are two families of them. A gateway overwrites
// its own family and passes the other on as the client wrote it.
import type { GatewayConfig } from "../../config/gateway-schema.js";
import type { HttpFacts } from "../../decision/requirement.js";
import { type HeaderValues, headerOf } from "./credentials.js";

export interface ForwardedRequest {
  /** From the configured family alone. */
  readonly http: HttpFacts;
  /** Whichever header has one. A gateway that sets the other family must not lose the check of the path for that. */
  readonly target: string;
  /** Two headers tell of different requests, so one is the client's, and we cannot know which. */
  readonly disagrees: boolean;
}

/** The host ends at the first slash and nowhere else, since ingress-nginx puts the client's `Host` there as it is. */
const WHOLE_URL = /^https?:\/\/([^/]*)(.*)$/is;

function splitUrl(url: string): { host: string; path: string } {
  const [, host = "", path = url] = WHOLE_URL.exec(url) ?? [];
  return { host, path };
}

export function readForwardedRequest(headers: HeaderValues, family: GatewayConfig["requestHeaders"]): ForwardedRequest {
  const header = (name: string): string => headerOf(headers, name);
  const forwarded = {
    method: header("x-forwarded-method"),
    path: header("x-forwarded-uri"),
    host: header("x-forwarded-host"),
  };
  const [method, url] = [header("x-original-method"), header("x-original-url")];
  // nginx's manual has the first. IIS sets the second, and some PHP frameworks route by it.
  const [uri, rewritten] = [header("x-original-uri"), header("x-rewrite-url")];
  if (family === "x-forwarded" && !(method || url || uri || rewritten))
    return { http: forwarded, target: forwarded.path, disagrees: false };

  const original = { method, ...splitUrl(url) };
  const targets = [forwarded.path, uri, rewritten].map((other) => splitUrl(other).path).concat(original.path);
  // Before ingress-nginx, a CDN may well have set `X-Forwarded-Host` to another name. It is not read then.
  const hosts = family === "x-forwarded" ? [forwarded.host, original.host] : [];
  return {
    http: family === "x-forwarded" ? forwarded : original,
    target: targets.find(Boolean) ?? "",
    disagrees:
      differ(targets) ||
      differ([forwarded.method, method].map((name) => name.toUpperCase())) ||
      differ(hosts.map((host) => host.toLowerCase().replace(/\.?(?::\d*)?$/, ""))),
  };
}

const differ = (values: readonly string[]): boolean => new Set(values.filter(Boolean)).size > 1;
