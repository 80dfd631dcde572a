import type { Decision } from "../../decision/decision.js";
import type { Service } from "../../service/service.js";
import { endOfTurn } from "../../util/end-of-turn.js";
import type { Exchange, Route } from "../http/exchange.js";
import type { AuthorizeRequest } from "./authorize-request.js";
import { readForwardedRequest } from "./forwarded-request.js";
import { createReplyEncoder } from "./reply.js";

const PATH = "/auth";
const POLICY_PREFIX = `${PATH}/`;

/** `/auth` and `/auth/{policy}`, for nginx, Caddy and Traefik. The request's own method, query and body mean nothing. */
export function createForwardAuthRoute(service: Service, authorizeRequest: AuthorizeRequest): Route {
  const replyOf = createReplyEncoder(service, ({ status, headers, body }) => ({
    status,
    fields: [...Object.entries(headers).flat(), "cache-control", "no-store", "content-length", `${body.length}`],
    body,
  }));

  function answer({ call, requestId }: Exchange, decision: Decision): void {
    const { status, fields, body } = replyOf(decision);
    call.reply(status, requestId === undefined ? fields : [...fields, "x-request-id", requestId], body);
  }

  return (exchange) => {
    const { path } = exchange;
    if (path !== PATH && !path.startsWith(POLICY_PREFIX)) return false;
    const { headers } = exchange.call;
    const { http, target, disagrees } = readForwardedRequest(headers, service.state().config.gateway.requestHeaders);
    // `/auth/` names the empty policy, which denies: it is what a gateway's unset variable gives.
    const require = path === PATH ? undefined : { policy: path.slice(POLICY_PREFIX.length) };
    // Node's HTTP/2 discards a header with a control character in silence, which must not switch off the check of the path.
    const lostPath = target === "" && http.method !== "" && exchange.call.isHttp2;
    const outcome = authorizeRequest(
      { headers, http, target, disagrees: disagrees || lostPath, require },
      exchange.requestId,
    );
    if (outcome instanceof Promise) return outcome.then((decision) => answer(exchange, decision));
    // Replies that go out back to back wake the gateway once, not once each.
    return endOfTurn().then(() => answer(exchange, outcome));
  };
}
