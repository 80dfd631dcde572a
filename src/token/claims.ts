import { isObject, type JsonObject } from "../util/json.js";
import { memoized } from "../util/memo.js";

/** Names to follow from the top of the payload. */
export type ClaimPath = readonly string[];

const NONE: readonly string[] = Object.freeze([]);

/** Zitadel maps each role to the organisations that granted it. The keys of any other object grant nothing. */
const ROLE_MAP = /^urn:zitadel:iam:org:project:(?:\w+:)?roles$/;

/** Undefined for absent and null alike. Never reads an inherited property. */
export function readClaim(claims: JsonObject, path: ClaimPath): unknown {
  let value: unknown = claims;
  for (const name of path) value = isObject(value) && Object.hasOwn(value, name) ? value[name] : undefined;
  return isObject(value) && ROLE_MAP.test(path.at(-1) ?? "") ? Object.keys(value) : (value ?? undefined);
}

/**
 * An identifier: a string, or an integer with all its digits. Empty for anything else.
 * A lone surrogate is refused because it encodes as U+FFFD, so that two identifiers would become one.
 */
export function asIdentifier(value: unknown): string {
  if (typeof value === "string") return value.isWellFormed() ? value : "";
  return Number.isSafeInteger(value) || typeof value === "bigint" ? String(value) : "";
}

/** An array's identifiers. A single value is one name, spaces and all: the role "Site Admin" does not grant "Admin". */
export function asNames(value: unknown): readonly string[] {
  if (value === undefined) return NONE;
  const given: unknown[] = Array.isArray(value) ? value : [value];
  return given.every(isName) ? given : given.map(asIdentifier).filter(isName);
}

function isName(value: unknown): value is string {
  return value !== "" && asIdentifier(value) === value;
}

const splitScopes = memoized((text) => asNames(text.split(" ")));

/** A spaced string (RFC 6749 section 3.3) or an array. */
export function asScopes(value: unknown): readonly string[] {
  return typeof value === "string" ? splitScopes(value) : asNames(value);
}

/** A NumericDate (RFC 7519 section 2) in milliseconds. Undefined when absent or null; NaN when it is not a number. */
export function asTimeMs(value: unknown): number | undefined {
  if (value === undefined || value === null) return undefined;
  const seconds = typeof value === "bigint" ? Number(value) : value;
  return typeof seconds === "number" && Number.isFinite(seconds) ? seconds * 1000 : Number.NaN;
}

/** No JWT is older than the first. A far `exp` that is meant as never (2^53, the year 9999) falls outside in every unit. */
const PLAUSIBLE_FROM_MS = Date.UTC(2010, 0);
const PLAUSIBLE_UNTIL_MS = Date.UTC(2100, 0);

/**
 * As `asTimeMs`, for `exp`. Some issuers write it in milliseconds, microseconds or nanoseconds. Read as seconds, such a
 * token would never expire, so it ends at the time that was meant.
 */
export function asExpiryMs(value: unknown): number | undefined {
  const atMs = asTimeMs(value);
  if (atMs === undefined || !(atMs >= PLAUSIBLE_UNTIL_MS)) return atMs;
  const readings = [1e3, 1e6, 1e9].map((perSecond) => atMs / perSecond);
  return readings.find((ms) => ms >= PLAUSIBLE_FROM_MS && ms < PLAUSIBLE_UNTIL_MS) ?? atMs;
}
