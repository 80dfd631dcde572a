// What makes a list of fields a request (RFC 9113 section 8). A request with a bad field is refused whole: a header
// that was dropped might be one that denies.

import type { IncomingHttpHeaders } from "node:http";
import { MAX_HEADER_BYTES, MAX_HEADER_COUNT } from "../../limits.js";
import { FIELD_NAME, type Field, NOT_IN_A_VALUE, sizeOf } from "./hpack.js";

export interface RequestHead {
  readonly method: string;
  readonly target: string;
  /** With the pseudo-headers. */
  readonly headers: IncomingHttpHeaders;
  readonly contentLength: number | undefined;
  /** Of all its fields. */
  readonly size: number;
  /** Past the limits of a request's headers. `headers` is then incomplete, and nobody may read it. */
  readonly tooLarge: boolean;
}

/** Section 8.3.1, with the characters that RFC 9110 and RFC 3986 allow in each. An authority has no user. */
const PSEUDO_FORMS = new Map([
  [":method", /^[\w!#$%&'*+.^`|~-]+$/],
  [":scheme", /^[a-z][a-z\d+.-]*$/i],
  [":authority", /^[\w.~!$&'()*+,;=:%[\]-]+$/],
  [":path", /^(?:\*|\/[!-~\x80-\xff]*)$/],
]);
/** Section 8.2.2. */
const CONNECTION_SPECIFIC = new Set(["connection", "proxy-connection", "keep-alive", "transfer-encoding", "upgrade"]);

/** Inherits nothing, so that `__proto__` is a name like any other. Unlike `Object.create(null)`, it is fast to fill. */
const NO_HEADERS = Object.freeze(Object.create(null));

const isPseudo = (name: string): boolean => name.charCodeAt(0) === 0x3a;
const isBlank = (code: number): boolean => code === 0x20 || code === 0x09;

/** Section 8.2.1. Returns the value to use, or false. */
function check({ name, value }: Field): string | false {
  if (isPseudo(name)) return PSEUDO_FORMS.get(name)?.test(value) === true && value;
  if (!FIELD_NAME.test(name) || NOT_IN_A_VALUE.test(value) || CONNECTION_SPECIFIC.has(name)) return false;
  // White space at either end makes a request malformed by that section, but gRPC clients let it into metadata. We
  // strip it as HTTP/1.1 does (RFC 9110 section 5.5), which is safe because no request is passed on.
  let start = 0;
  let end = value.length;
  while (start < end && isBlank(value.charCodeAt(start))) start++;
  while (end > start && isBlank(value.charCodeAt(end - 1))) end--;
  const stripped = value.slice(start, end);
  return (name !== "te" || stripped.toLowerCase() === "trailers") && stripped;
}

function checked(field: Field): string | false {
  field.checked ??= check(field);
  return field.checked;
}

/** Undefined for a request that is malformed (section 8.1.1). */
export function readRequestHead(fields: readonly Field[]): RequestHead | undefined {
  const headers: Record<string, string | undefined> = Object.create(NO_HEADERS);
  let size = 0;
  let ordinary = 0;
  let tooLarge = false;
  for (const field of fields) {
    const { name } = field;
    const value = checked(field);
    if (value === false) return undefined;
    const earlier = headers[name];
    // Section 8.3: pseudo-headers come first, and once each.
    if (!isPseudo(name)) ordinary++;
    else if (ordinary > 0 || earlier !== undefined) return undefined;
    size += sizeOf(field);
    tooLarge = size > MAX_HEADER_BYTES || ordinary > MAX_HEADER_COUNT;
    if (tooLarge) break;
    // Section 8.2.3.
    headers[name] = earlier === undefined ? value : `${earlier}${name === "cookie" ? "; " : ", "}${value}`;
  }
  const { ":method": method = "", ":path": target = "", "content-length": length } = headers;
  if (!tooLarge && !(isComplete(method, target, headers) && (length === undefined || /^\d{1,15}$/.test(length))))
    return undefined;
  const contentLength = tooLarge || length === undefined ? undefined : Number(length);
  return { method, target, headers, contentLength, size, tooLarge };
}

/** Sections 8.3.1 and 8.5. */
function isComplete(method: string, target: string, headers: Record<string, string | undefined>): boolean {
  const { ":scheme": scheme, ":authority": authority } = headers;
  if (method === "CONNECT") return authority !== undefined && scheme === undefined && target === "";
  const hasTarget = target === "*" ? method === "OPTIONS" : target !== "";
  return method !== "" && scheme !== undefined && hasTarget && (authority ?? headers.host) !== undefined;
}

/** Section 8.1. Nothing here reads a request's trailers. */
export function areTrailers(fields: readonly Field[]): boolean {
  const size = fields.reduce((sum, field) => sum + sizeOf(field), 0);
  return size <= MAX_HEADER_BYTES && fields.every((field) => !isPseudo(field.name) && checked(field) !== false);
}
