import { randomUUID } from "node:crypto";
import type { Admin } from "../../admin/admin.js";
import type { Config } from "../../config/schema.js";
import { ServiceError } from "../../service/errors.js";
import { isLoopback } from "../../util/loopback.js";
import { type Exchange, hostOf } from "../http/exchange.js";
import type { Call } from "../transport/call.js";

export interface Refusal {
  readonly status: 401 | 403 | 503;
  /** Never the caller's own text. */
  readonly detail: string;
}

/** What is asked for, as the audit trail names it. */
export type Action = "StatusPage" | "WatchStatus" | "ExplainToken";

/** Resolves to undefined when the caller may go on. With `again`, a caller that still may is not audited anew. */
export type Access = (exchange: Exchange, action: Action, again?: boolean) => Promise<Refusal | undefined>;

const HOW_TO_OPEN = "To open it, set admin in the config, restart, and sign in with that credential.";
const OFF_LOOPBACK = `The status page is closed, because the service listens beyond loopback. ${HOW_TO_OPEN}`;
const NOT_LOCAL = `The status page is closed to other sites, to proxies, and to names other than localhost. ${HOW_TO_OPEN}`;
/** A proxy on this machine makes a stranger's request come from loopback. */
const PROXY_HEADERS = ["forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-real-ip"];

export function createAccess({ listen, publicListen }: Config, admin: Admin | undefined): Access {
  const onlyLoopback = [listen, publicListen].every((address) => !address || isLoopback(address.host));

  return async ({ call, requestId = randomUUID() }, action, again = false) => {
    // A link on another site may lead to the page itself, which holds no data.
    if (onlyLoopback && isDirect(call) && (action === "StatusPage" || isSameOrigin(call))) return undefined;
    if (!admin) return { status: 403, detail: onlyLoopback ? NOT_LOCAL : OFF_LOOPBACK };
    try {
      const actor = await admin.authenticate(call.headers.authorization, requestId);
      if (!again) admin.audit.record({ rpc: action, requestId, actor, result: "ok" });
      return undefined;
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      admin.audit.record({ rpc: action, requestId, actor: undefined, result: error.code });
      const status = error.code === "unavailable" ? 503 : error.code === "permission_denied" ? 403 : 401;
      return { status, detail: error.message };
    }
  };
}

/** A stranger's name that was made to resolve to loopback (DNS rebinding) still shows in `Host`. */
function isDirect(call: Call): boolean {
  const name = hostOf(call)?.replace(/:\d+$/, "") ?? "";
  return isLoopback(name) && PROXY_HEADERS.every((header) => call.headers[header] === undefined);
}

/** A client that is not a browser sends neither header. */
function isSameOrigin(call: Call): boolean {
  const { origin, "sec-fetch-site": site = "none" } = call.headers;
  const own = ["http", "https"].map((scheme) => `${scheme}://${hostOf(call)}`);
  return (site === "none" || site === "same-origin") && (origin === undefined || own.includes(origin));
}
