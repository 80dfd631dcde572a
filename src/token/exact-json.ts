// `JSON.parse` rounds integers past 2^53, so that two 64-bit ids can become one. This module keeps them, as bigints. A
// reviver could do that from the source text of each number, but Node 20 does not pass it.

import { isObject, type JsonObject } from "../util/json.js";

/** Levels of objects and arrays, counting the outermost. Whatever reads claims may recurse this deep, and no deeper. */
export const MAX_JSON_DEPTH = 100;

/** Past 128 bits no number is an id. This bounds the work that a few characters of exponent can ask for. */
const MAX_ID = 1e40;

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|(-?\d[\d.eE+-]*)/g;
const DECIMAL = /^(-?\d+)(?:\.(\d+))?(?:e([+-]?\d+))?$/i;

/** `JSON.parse` with exact integers. Throws a `SyntaxError` as it does, and a `RangeError` past `MAX_JSON_DEPTH`. */
export function parseExact(json: string): unknown {
  const value: unknown = JSON.parse(json);
  if (!mayBeRounded(value, 1)) return value;
  const quoted = json.replace(STRING_OR_NUMBER, (match, number) => (number ? `"${number}"` : match));
  return restore(value, JSON.parse(quoted));
}

/** Undefined for anything but a JSON object within `MAX_JSON_DEPTH`. */
export function parseExactObject(json: string): JsonObject | undefined {
  try {
    const value = parseExact(json);
    return isObject(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

/** Parses a decision's `claimsJson`, which is a JSON object or, without a token, empty. */
export function parseExactClaims(claimsJson: string): JsonObject {
  return parseExact(claimsJson || "{}") as JsonObject;
}

/** From 2^53 on, a double stands for more than one integer. */
export function isLarge(value: number | bigint): boolean {
  return value > Number.MAX_SAFE_INTEGER || value < Number.MIN_SAFE_INTEGER;
}

/** Walks all of the value, since it also checks the depth. */
function mayBeRounded(value: unknown, depth: number): boolean {
  if (typeof value === "number") return isLarge(value);
  if (typeof value !== "object" || value === null) return false;
  if (depth > MAX_JSON_DEPTH) throw new RangeError("the JSON is nested too deeply");
  let found = false;
  if (Array.isArray(value)) for (const item of value) found = mayBeRounded(item, depth + 1) || found;
  else for (const name in value) found = mayBeRounded((value as JsonObject)[name], depth + 1) || found;
  return found;
}

/** `written` has the shape of `value`, with each number as the text that it was written in. */
function restore(value: unknown, written: unknown): unknown {
  if (typeof value === "number") return isLarge(value) ? (integerIn(written as string, value) ?? value) : value;
  if (Array.isArray(value)) return value.map((item, index) => restore(item, (written as unknown[])[index]));
  if (!isObject(value)) return value;
  return Object.fromEntries(
    Object.entries(value).map(([name, member]) => [name, restore(member, (written as JsonObject)[name])]),
  );
}

/** The integer that a JSON number spells, also with a fraction of zeros or an exponent. */
function integerIn(text: string, rounded: number): bigint | undefined {
  if (/^-?\d+$/.test(text)) return BigInt(text);
  if (Math.abs(rounded) >= MAX_ID) return undefined;
  const [, whole = "", fraction = "", exponent = "0"] = DECIMAL.exec(text) ?? [];
  const digits = BigInt(whole + fraction);
  const shift = Number(exponent) - fraction.length;
  const scale = 10n ** BigInt(Math.abs(shift));
  if (shift >= 0) return digits * scale;
  return digits % scale === 0n ? digits / scale : undefined;
}

/** `JSON.stringify` for what `parseExact` gave. A large number that lost digits is `null`: it must not pass for an id. */
export function stringifyExact(value: unknown): string {
  if (typeof value === "bigint") return String(value);
  if (typeof value === "number" && isLarge(value) && Math.abs(value) < MAX_ID) return "null";
  if (Array.isArray(value)) return `[${value.map(stringifyExact).join()}]`;
  if (!isObject(value)) return JSON.stringify(value);
  const members = Object.entries(value).filter(([, member]) => member !== undefined);
  return `{${members.map(([name, member]) => `${JSON.stringify(name)}:${stringifyExact(member)}`).join()}}`;
}
