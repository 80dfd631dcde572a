// The endpoints that gateways call: forward auth, Envoy's ext_authz and token introspection. The first two describe the
// end user's request in the same way and pass it to `authorizeRequest`, which refuses a request that the backend could
// read otherwise than the gateway did, finds its token, and asks for a decision. `reply.ts` turns that into a status
// and headers.

import { Counter } from "prom-client";
import type { DecisionRequest } from "../../decision/decide.js";
import { type Decision, denial } from "../../decision/decision.js";
import type { HttpAttributes } from "../../decision/policy/requirement.js";
import { devIdentitiesOf } from "../../request/dev-identities.js";
import { overridesMethod } from "../../request/method-override.js";
import type { Service } from "../../service/service.js";
import type { Outcome } from "../../service/verifier.js";
import { type HeaderValues, headerOf, tokenOf } from "./credentials.js";
import { identityHeaders } from "./identity-headers.js";
import { hasMisleadingHeader, isMisleadingTarget } from "./misleading-request.js";
import { perConfig } from "./per-config.js";

/** An end user's request, as a gateway tells of it. */
export interface GatewayRequest {
  readonly headers: HeaderValues;
  readonly http: HttpAttributes;
  /** The path and query, also where `http` is not told of them. */
  readonly target: string;
  /** The gateway's headers tell of two different requests. */
  readonly disagrees: boolean;
  readonly require: DecisionRequest["require"];
}

/** Decides on an end user's request. Forward auth and ext_authz both call it. */
export type AuthorizeRequest = (request: GatewayRequest, requestId: string | undefined) => Outcome;

const REFUSED = denial("policy_denied", "the backend could take the request for another");

export function createRequestAuthorizer({ verify, state, host }: Service): AuthorizeRequest {
  const refusals = new Counter({
    name: "keyward_gateway_refusals_total",
    help: "Requests from gateways that were refused before any decision, for a misleading path or headers",
    labelNames: ["cause"],
    registers: [host.registry],
  });
  const settings = perConfig(state, ({ gateway, dev }) => ({
    gateway,
    devPrefix: dev.headerPrefix.toLowerCase(),
    identityNames: Object.keys(identityHeaders(REFUSED, gateway)),
  }));

  function refuse(cause: "path" | "header" | "disagreement"): Decision {
    refusals.inc({ cause });
    return REFUSED;
  }

  return ({ headers, http, target, disagrees, require }, requestId) => {
    const { gateway, devPrefix, identityNames } = settings();
    if (disagrees) return refuse("disagreement");
    if (isMisleadingTarget(target, gateway.allowPathParameters)) return refuse("path");
    if (hasMisleadingHeader(headers, identityNames)) return refuse("header");
    const token = tokenOf(headers, gateway);
    // A gateway never shows the body.
    const devIdentity =
      token === ""
        ? devIdentitiesOf({ header: (name) => headerOf(headers, name), target: http.path }, devPrefix)
        : undefined;
    const shown = overridesMethod(http.method, target, headers) ? { ...http, method: "" } : http;
    return verify({ token, require, devIdentity, http: shown }, requestId);
  };
}
