import { z } from "zod";
import { isObject, type JsonObject } from "../util/json.js";
import { type Report, sectionOf } from "./raw.js";
import { mapOf, pattern } from "./scalars.js";

/** RFC 9110 section 5.6.2. */
const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
/** These frame the request, or steer the caching and decoding that Keyward does itself. */
const RESERVED_HEADER =
  /^(host|connection|keep-alive|upgrade|expect|te|trailer|transfer-encoding|content-length|accept-encoding|range|if-.*|proxy-.*)$/i;

/** `keys.headers`: what a key endpoint wants to be sent. Names come out in lower case. */
export const keyHeadersSchema = z
  .preprocess(withoutBadNames, mapOf(pattern("printable ASCII on one line", /^[!-~][ -~]*$/)))
  .transform((headers) =>
    Object.fromEntries(Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value])),
  );

/**
 * `checkKeyHeaders` reports those. An error in the value would name the key, which may be a whole line with its secret.
 */
function withoutBadNames(headers: unknown): unknown {
  return isObject(headers)
    ? Object.fromEntries(Object.entries(headers).filter(([name]) => HEADER_NAME.test(name)))
    : headers;
}

export function checkKeyHeaders(keys: JsonObject, report: Report): void {
  const seen = new Set<string>();
  for (const header of Object.keys(sectionOf(keys.headers))) {
    const name = header.toLowerCase();
    if (!HEADER_NAME.test(header)) report.error([], "has a key that is not a header name");
    else if (RESERVED_HEADER.test(header)) report.error([header], "is set by Keyward itself");
    else if (seen.has(name)) report.error([header], "is named twice");
    else if (name === "authorization" && keys.bearer_token_file !== undefined)
      report.error([header], "contradicts bearer_token_file");
    seen.add(name);
  }
}
