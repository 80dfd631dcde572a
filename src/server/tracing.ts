import type { IncomingHttpHeaders } from "node:http";
import { METHODS } from "node:http";
import type { Decision } from "../decision/decision.js";
import type { Service } from "../service/service.js";
import type { Tracing } from "../telemetry/tracing.js";
import type { Dispatcher } from "./dispatch.js";
import { requestIdOf } from "./http/exchange.js";
import type { ListenerRoutes } from "./listener-routes.js";
import { pathOf } from "./rpc/handlers.js";

// Tracing wraps the service and the dispatcher from outside, so that with it off no request meets any of this.

const UNTRACED = ["/healthz", "/readyz", "/metrics", "/grpc.health.v1.Health/Check"];
const ROUTES: readonly [RegExp, string][] = [
  [/^\/auth$/, "/auth"],
  [/^\/auth\//, "/auth/{policy}"],
  [/^\/introspect$/, "/introspect"],
  [/^\/(\.well-known\/jwks\.json|api\/jwks\/v1\/keys)$/, "/.well-known/jwks.json"],
  [/^\/issuers\/[^/]+\/\.well-known\/jwks\.json$/, "/issuers/{name}/.well-known/jwks.json"],
  [/\/\.well-known\/jwks\.json$/, "{base_path}/{kid}/.well-known/jwks.json"],
];

/** Single decisions are noted on their request's span. Those of a batch or a stream are only counted, in the metrics. */
export function traceDecisions(service: Service, tracing: Tracing): Service {
  const note = (decision: Decision): Decision => {
    tracing.decided(decision);
    return decision;
  };
  return {
    ...service,
    verify(request, requestId) {
      const outcome = service.verify(request, requestId);
      return outcome instanceof Promise ? outcome.then(note) : note(outcome);
    },
  };
}

export function traceRequests(
  { onRequest, onStream }: Dispatcher,
  routes: ListenerRoutes,
  tracing: Tracing,
): Dispatcher {
  const methods = new Map(
    routes.mounts.flatMap(({ service }) => service.methods).map((method) => [pathOf(method), method]),
  );

  function describe(verb: unknown, url: string, headers: IncomingHttpHeaders) {
    const path = url.split("?", 1)[0] ?? "";
    if (UNTRACED.includes(path)) return undefined;
    const rpc = methods.get(path);
    const method = METHODS.find((known) => known === verb) ?? "_OTHER";
    const route = ROUTES.find(([form]) => form.test(path))?.[1];
    const attributes = {
      "rpc.service": rpc?.parent.typeName,
      "rpc.method": rpc?.name,
      "http.request.method": method,
      "http.route": route,
      "keyward.request_id": requestIdOf(headers),
    };
    return { name: rpc ? path.slice(1) : `${method} ${route ?? ""}`.trim(), attributes, headers };
  }

  return {
    onRequest(request, response, closing) {
      const about = describe(request.method, request.url ?? "", request.headers);
      const statuses = () => ({ http: response.headersSent ? response.statusCode : undefined, grpc: undefined });
      const serve = (): void => onRequest(request, response, closing);
      if (about) tracing.request({ ...about, input: request, output: response, statuses }, serve);
      else serve();
    },
    onStream(stream, headers, closing) {
      const about = describe(headers[":method"], headers[":path"] ?? "", headers);
      const numeric = (value: unknown): number | undefined => (value === undefined ? undefined : Number(value));
      const statuses = () => ({
        http: numeric(stream.sentHeaders?.[":status"]),
        grpc: numeric(stream.sentTrailers?.["grpc-status"]),
      });
      const serve = (): void => onStream(stream, headers, closing);
      if (about) tracing.request({ ...about, input: stream, output: stream, statuses }, serve);
      else serve();
    },
  };
}
