import { unescape as percentDecode } from "node:querystring";
import type { IntrospectionConfig } from "../../config/gateway-schema.js";
import type { Decision } from "../../decision/decision.js";
import type { Service } from "../../service/service.js";
import { asIdentifier, asTimeMs } from "../../token/claims.js";
import { parseExactClaims, stringifyExact } from "../../token/exact-json.js";
import { secretsMatch } from "../../util/secrets.js";
import { type Exchange, type ReplyHeaders, type Route, send } from "../http/exchange.js";
import { readForm } from "../http/form.js";
import type { Quota } from "../limits.js";

const FORM_TYPE = /^application\/x-www-form-urlencoded *(;|$)/i;
const PARAMETERS = ["token", "client_id", "client_secret"];
const CHALLENGE = { "www-authenticate": 'Basic realm="keyward"' };
const ERRORS: Record<number, string> = { 401: "invalid_client", 503: "temporarily_unavailable" };
/** Dev mode must not make a token active. */
const VERIFIED = { verified: true };

/** `POST /introspect` (RFC 7662). Without a configured client there is no such route. */
export function createIntrospectionRoute({ state, verify }: Service, bufferedBytes: Quota): Route {
  async function serve(exchange: Exchange, client: IntrospectionConfig): Promise<true> {
    const { call, requestId } = exchange;
    if (call.method !== "POST") return refuse(exchange, 405, "only POST", { allow: "POST" });
    if (!FORM_TYPE.test(call.headers["content-type"] ?? ""))
      return refuse(exchange, 400, "the body must be application/x-www-form-urlencoded");
    const form = await readForm(call, bufferedBytes);
    if (form === 413) return refuse(exchange, form, "the body is too large");
    if (form === 503) return refuse(exchange, form, "too many requests are being read");
    if (!isClient(client, call.headers.authorization, form))
      return refuse(exchange, 401, "the client credential is missing or wrong", CHALLENGE);
    const repeated = PARAMETERS.find((name) => form.getAll(name).length > 1);
    if (repeated) return refuse(exchange, 400, `${repeated} is given more than once`);
    const token = form.get("token");
    if (!token) return refuse(exchange, 400, "token is required");
    const decision = await verify({ token, require: VERIFIED }, requestId);
    // Callers cache `active: false` and end sessions on it, so "cannot tell" must not look like it.
    if (decision.answer.httpStatus === 503) return refuse(exchange, 503, "the token cannot be verified just now");
    return sendJson(exchange, 200, describe(decision));
  }

  return (exchange) => {
    const client = exchange.path === "/introspect" && state().config.introspection;
    return client ? serve(exchange, client).then(() => {}) : false;
  };
}

/** `client_secret_basic` or `client_secret_post` (RFC 6749 section 2.3.1). */
function isClient(client: IntrospectionConfig, authorization: string | undefined, form: URLSearchParams): boolean {
  const matches = (id: string, secret: string): boolean =>
    secretsMatch(secret, client.clientSecret) && id === client.clientId;
  if (authorization === undefined) return matches(form.get("client_id") ?? "", form.get("client_secret") ?? "");
  const basic = Buffer.from(/^basic +(\S+)$/i.exec(authorization)?.[1] ?? "", "base64").toString();
  const [, id = "", secret = ""] = /^([^:]*):(.*)$/.exec(basic) ?? [];
  // The RFC has both parts form-encoded; curl and many libraries send them as they are.
  const decode = (text: string): string => percentDecode(text.replaceAll("+", " "));
  return matches(id, secret) || matches(decode(id), decode(secret));
}

/** The token's claims, with the members that RFC 7662 section 2.2 defines in the form that it gives them. */
function describe({ allow, principal, claimsJson }: Decision): object {
  if (!allow || !principal) return { active: false };
  // A scope with a space in it would read as two.
  const scope = principal.scopes.filter((name) => !/\s/.test(name)).join(" ") || undefined;
  const claims = parseExactClaims(claimsJson);
  const text = (value: unknown): unknown => asIdentifier(value) || value;
  return {
    ...claims,
    active: true,
    sub: principal.subject,
    scope,
    exp: wholeSeconds(claims.exp, principal.expiresAtMs),
    iat: wholeSeconds(claims.iat),
    nbf: wholeSeconds(claims.nbf),
    jti: text(claims.jti),
    client_id: text(claims.client_id),
  };
}

/** `readMs` is what the decision made of the claim, which for `exp` may have been in another unit. */
function wholeSeconds(claim: unknown, readMs = asTimeMs(claim)): unknown {
  if (readMs === undefined) return undefined;
  if (readMs !== asTimeMs(claim)) return Math.floor(readMs / 1000);
  return typeof claim === "number" ? Math.floor(claim) : claim;
}

/** RFC 6749 section 5.2. */
function refuse(exchange: Exchange, status: number, description: string, headers?: ReplyHeaders): true {
  const error = ERRORS[status] ?? "invalid_request";
  return sendJson(exchange, status, { error, error_description: description }, headers);
}

function sendJson(exchange: Exchange, status: number, body: object, headers?: ReplyHeaders): true {
  return send(exchange, status, { "content-type": "application/json", ...headers }, stringifyExact(body));
}
