import type { GatewayConfig } from "../../config/gateway-schema.js";
import type { Decision } from "../../decision/decision.js";
import { readClaim } from "../../token/claims.js";
import { parseExactClaims, stringifyExact } from "../../token/exact-json.js";

/** Stands for no value. A header is never left out or empty, because some gateways would then keep the client's own. */
const NO_VALUE = "-";
/** All but what is safe in a header, in a list, in a gateway's templates and under any percent-decoder (so also `+`). */
const ESCAPED = /[^\w.~:/@|=*-]+/g;

/** What the backend is told of an allowed caller. The names are the same for every caller. */
export function identityHeaders(
  { principal, verified, claimsJson }: Pick<Decision, "principal" | "verified" | "claimsJson">,
  { claimHeaders }: GatewayConfig,
): Record<string, string> {
  const headers: Record<string, string> = {
    "x-auth-subject": encodeHeaderValue(principal?.subject),
    "x-auth-issuer": encodeHeaderValue(principal?.issuer),
    "x-auth-tenant": encodeHeaderValue(principal?.tenant),
    "x-auth-scopes": encodeHeaderValue(principal?.scopes),
    "x-auth-roles": encodeHeaderValue(principal?.roles),
    "x-auth-verified": String(verified),
  };
  const claims = claimHeaders.length > 0 ? parseExactClaims(claimsJson) : {};
  for (const { header, claim } of claimHeaders) headers[header] = encodeHeaderValue(readClaim(claims, claim));
  return headers;
}

/** A list of percent-encoded items, joined by commas. Anything but an array is a list of one. */
export function encodeHeaderValue(value: unknown): string {
  const items = (Array.isArray(value) ? value : [value]).map(textOf).filter((text) => text !== "");
  return items.map((text) => (text === NO_VALUE ? percent(text) : text.replace(ESCAPED, percent))).join() || NO_VALUE;
}

function textOf(value: unknown): string {
  // A lone surrogate has no UTF-8, and replacing it would make two values one.
  if (typeof value === "string") return value.isWellFormed() ? value : "";
  const json = stringifyExact(value ?? null);
  return json === "null" ? "" : json;
}

function percent(text: string): string {
  return Buffer.from(text).toString("hex").toUpperCase().replace(/../g, "%$&");
}
