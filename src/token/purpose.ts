// A provider signs many kinds of JWT with one key, often for one audience. Only some of them grant access.
import { isObject, type JsonObject, parseObject } from "../util/json.js";
import { normalizeTyp } from "./parse.js";

/** What a token is for, where it says itself that this is not access. */
export type OtherPurpose = "logout" | "event" | "refresh" | "dpop-proof" | "protocol";

/** From IANA's registry of media types, and OpenIddict's own. */
const BY_TYP = new Map<string, OtherPurpose>([
  ["logout+jwt", "logout"],
  ["secevent+jwt", "event"],
  ["dpop+jwt", "dpop-proof"],
  ...["rt+jwt", "refresh+jwt", "oi_reft+jwt"].map((typ) => [typ, "refresh"] as const),
  ...[
    "token-introspection+jwt",
    "oauth-authz-req+jwt",
    "client-authentication+jwt",
    "oauth-id-jag+jwt",
    "entity-statement+jwt",
    "statuslist+jwt",
    "kb+jwt",
    "oi_auc+jwt",
  ].map((typ) => [typ, "protocol"] as const),
]);

/** Where Keycloak, Cognito, Django's Simple JWT and Flask-JWT-Extended say what a token is. */
export const TYPE_CLAIMS = ["typ", "token_use", "token_type", "type"] as const;

const REFRESH = /^(?:refresh(?:[_-]?token)?)$/i;
const LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout";
const OPENID_EVENT = /^https?:\/\/schemas\.openid\.net\//;
const URI = /^(?:https?:\/\/|urn:)/i;

export const purposeOfTyp = (typ: unknown): OtherPurpose | undefined =>
  typeof typ === "string" && typ !== "JWT" ? BY_TYP.get(normalizeTyp(typ)) : undefined;

/** Whether a claim with this value marks a refresh token. Keycloak calls one that does not expire `Offline`. */
export const marksRefresh = (name: string, value: unknown): boolean =>
  typeof value === "string" && (REFRESH.test(value) || (name === "typ" && value === "Offline"));

/** Undefined for a token that may be one for access. An ID token may: Google and GitHub issue no other JWT. */
export function otherPurposeOf(header: JsonObject, claims: JsonObject): OtherPurpose | undefined {
  const declared = purposeOfTyp(header.typ) ?? (claims.events === undefined ? undefined : eventIn(claims.events));
  if (declared) return declared;
  if (claims.typ === "Logout") return "logout";
  return TYPE_CLAIMS.some((name) => marksRefresh(name, claims[name])) ? "refresh" : undefined;
}

/**
 * RFC 8417 section 2.2: an event is a member of `events` that a URI names, and that holds an object. An application's
 * own claim of that name, such as a list of conferences, is none.
 */
function eventIn(claim: unknown): OtherPurpose | undefined {
  // Some issuers encode the object twice, and early drafts had a list of the names.
  const events = typeof claim === "string" ? (parseObject(claim) ?? [claim]) : claim;
  const members = Array.isArray(events) ? events.map((name) => [name]) : Object.entries(isObject(events) ? events : {});
  const names = members
    .filter(
      ([name, body]) => typeof name === "string" && (OPENID_EVENT.test(name) || (URI.test(name) && isObject(body))),
    )
    .map(([name]) => name);
  if (names.includes(LOGOUT_EVENT)) return "logout";
  // Apple's notifications have the event's own members there.
  return names.length > 0 || (isObject(events) && "type" in events && "event_time" in events) ? "event" : undefined;
}
