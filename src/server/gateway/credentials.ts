import type { GatewayConfig } from "../../config/gateway-schema.js";
import { tokenInCookies, tokenInHeader } from "../../request/credentials.js";

/** By names in lower case, with the values of a repeated header joined. */
export type HeaderValues = Readonly<Record<string, string | string[] | undefined>>;

export function headerOf(headers: HeaderValues, name: string): string {
  const value = headers[name];
  return typeof value === "string" ? value : "";
}

/** The first place that has a token counts, and no other is tried. */
export function tokenOf(headers: HeaderValues, { tokenHeader, tokenCookie }: GatewayConfig): string {
  return (
    (tokenHeader && tokenInHeader(headerOf(headers, tokenHeader))) ||
    tokenInHeader(headerOf(headers, "authorization")) ||
    (tokenCookie ? tokenInCookies(headerOf(headers, "cookie"), tokenCookie) : "")
  );
}
