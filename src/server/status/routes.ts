// The server's side of the status page: its files, a stream of reports on keys and decisions, and `explain` for a
// pasted token. `access.ts` says who may see it. The script that runs in the browser is in `src/status-page/`.

import type { Admin } from "../../admin/admin.js";
import { explainToken } from "../../explain/explain.js";
import type { Service } from "../../service/service.js";
import type { Verdict } from "../../status-page/wire.js";
import { type Exchange, type Route, refuseWrites, send, sendProblem } from "../http/exchange.js";
import { readForm } from "../http/form.js";
import type { Quotas } from "../limits.js";
import { type Action, createAccess, type Refusal } from "./access.js";
import { findAsset } from "./assets.js";
import { createReportStream } from "./stream.js";

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  // So that no form can put a token in a URL, not even when the script has failed.
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
];
const HEADERS = {
  "content-security-policy": POLICY.join("; "),
  "cache-control": "no-store",
  "cross-origin-resource-policy": "same-origin",
  // Under no-referrer, a browser may send the page's own POST with `Origin: null`.
  "referrer-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY",
};
const ASSET_PATH = /^\/status\/([a-z-]+\.(?:js|css|svg))$/;

const headersOf = (refusal: Refusal | undefined) =>
  refusal?.status === 401 ? { ...HEADERS, "www-authenticate": "Bearer" } : HEADERS;

/** The status page, its files, and the two calls that it makes. */
export function createStatusRoutes(service: Service, admin: Admin | undefined, quotas: Quotas): Route {
  const access = createAccess(service.state().config, admin);
  const serveStream = createReportStream(service, access, quotas.subscribers);

  async function serveAsset(exchange: Exchange, name: string, refusal?: Refusal): Promise<void> {
    const asset = await findAsset(name);
    if (!asset) sendProblem(exchange, 404, "nothing is served at this path");
    else send(exchange, refusal?.status ?? 200, { ...headersOf(refusal), "content-type": asset.type }, asset.body);
  }

  async function servePage(exchange: Exchange): Promise<void> {
    const refusal = await access(exchange, "StatusPage");
    // The page holds no data, and has the form that asks for the credential, so it is also the body of a refusal.
    if (!refusal || admin) return serveAsset(exchange, "index.html", refusal);
    send(exchange, refusal.status, { ...HEADERS, "content-type": "text/plain; charset=utf-8" }, `${refusal.detail}\n`);
  }

  async function explain(exchange: Exchange): Promise<void> {
    const form = await readForm(exchange.call, quotas.bufferedBytes);
    if (form === 413) return void sendProblem(exchange, 413, "the text is too long to be a token", HEADERS);
    const token = form === 503 ? "" : (form.get("token") ?? "");
    // The token is held for as long as its key is waited for.
    if (form === 503 || !quotas.bufferedBytes.take(token.length))
      return void sendProblem(exchange, 503, "the service is overloaded", HEADERS);
    try {
      const policy = form.get("policy");
      const verdict: Verdict = await explainToken(token, service.state(), {
        apiKeys: service.storage?.apiKeys,
        clock: service.host.clock,
        require: policy ? { policy } : undefined,
      });
      send(exchange, 200, { ...HEADERS, "content-type": "application/json" }, JSON.stringify(verdict));
    } finally {
      quotas.bufferedBytes.give(token.length);
    }
  }

  async function guarded(exchange: Exchange, method: string, action: Action, serve: () => unknown): Promise<void> {
    if (exchange.call.method !== method) return void sendProblem(exchange, 405, `only ${method}`, { allow: method });
    const refusal = await access(exchange, action);
    if (refusal) sendProblem(exchange, refusal.status, refusal.detail, headersOf(refusal));
    else await serve();
  }

  return (exchange) => {
    const { path } = exchange;
    if (path === "/") return refuseWrites(exchange) || servePage(exchange);
    if (path === "/status/reports")
      return guarded(exchange, "GET", "WatchStatus", () => serveStream(exchange, HEADERS));
    if (path === "/status/explain") return guarded(exchange, "POST", "ExplainToken", () => explain(exchange));
    const name = ASSET_PATH.exec(path)?.[1];
    return name !== undefined && (refuseWrites(exchange) || serveAsset(exchange, name));
  };
}
