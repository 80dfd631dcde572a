// How gateways and the guards of `keyward/client` find the token in an end user's request.

const OTHER_SCHEME = /^(?!bearer\s)[^\s,]+\s+/i;
/** RFC 9110 section 11.4: credentials are one word, or a list of parameters. */
const TOKEN68_THEN_MORE = /^[\w.~+/-]+=*\s*,/;
const PARAMETER = /^\s*(?:[\w!#$%&'*+.^`|~-]+\s*=|$)/;
const QUOTED = /"[^"\\]*(?:\\.[^"\\]*)*"/g;
/** Looked for inside quotes too, since two more headers can put those around a token. */
const TOKEN_AFTER_COMMA = /,\s*(?:bearer\s|eyJ[\w-]*\.)/i;

/** Whether a header holds the credentials of a scheme such as `Basic`, and no second header was joined to them. */
function isOneOtherCredential(value: string): boolean {
  const scheme = OTHER_SCHEME.exec(value)?.[0];
  if (scheme === undefined) return false;
  const credentials = value.slice(scheme.length);
  if (TOKEN68_THEN_MORE.test(credentials) || TOKEN_AFTER_COMMA.test(credentials)) return false;
  const [, ...rest] = credentials.replace(QUOTED, "").split(",");
  return rest.every((part) => PARAMETER.test(part));
}

/**
 * The token in a header; empty for none. Credentials of another scheme are not a bad token, but none (RFC 6750 section
 * 3.1). A repeated header is handed on joined, which is malformed: we cannot know which line the backend would read.
 */
export function tokenInHeader(header: string): string {
  if (header.startsWith("Bearer ") && header.length > 7) return header;
  const value = header.trim();
  return /^bearer$/i.test(value) || isOneOtherCredential(value) ? "" : value;
}

/** As `tokenInHeader`, but one word without the scheme `Bearer` is the application's own business. */
export function bearerTokenInHeader(header: string): string {
  const token = tokenInHeader(header);
  return /[\s,]/.test(token) ? token : "";
}

/** Envoy joins two `Cookie` lines of HTTP/1.1 with a comma. */
const COOKIE_SEPARATOR = /;|,(?=[ \t]*[^\s=;,]+=)/;

/** The token in a cookie; empty for none. Different values of one name are handed on joined, as for a header. */
export function tokenInCookies(cookies: string, name: string): string {
  const values = new Set<string>();
  for (const cookie of cookies.split(COOKIE_SEPARATOR)) {
    const at = cookie.indexOf("=");
    if (at < 0 || cookie.slice(0, at).trim() !== name) continue;
    const value = cookie.slice(at + 1).trim();
    // Cookie libraries escape the space after the scheme.
    const token = (/^"(.*)"$/.exec(value)?.[1] ?? value).replace(/^bearer(?:%20|\+)/i, "");
    // An empty one is what a logout left behind under another path.
    if (token !== "") values.add(token);
  }
  return [...values].join();
}
