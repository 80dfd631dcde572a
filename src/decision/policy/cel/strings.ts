import { CelScalar, celFunc, celMethod, listType } from "@bufbuild/cel";
import { callLibrary } from "./library.js";

// CEL counts code points, and the library counts UTF-16 code units.

const { BOOL, INT, STRING } = CelScalar;

/** JSON can spell half a surrogate pair, which JavaScript would find inside a whole character. */
export function wellFormed(text: string): string {
  if (!text.isWellFormed()) throw new Error("the text is not Unicode");
  return text;
}

/** The code unit at which the code point `index` begins. The end of the text is an index too. */
function offsetOf(text: string, index: bigint): number {
  const characters = [...text];
  if (index < 0n || index > characters.length) throw new Error("the index is out of range");
  return characters.slice(0, Number(index)).join("").length;
}

function substring(this: string, start: bigint, end?: bigint): string {
  if (end !== undefined && end < start) throw new Error("the range ends before it starts");
  return this.slice(offsetOf(this, start), end === undefined ? undefined : offsetOf(this, end));
}

function charAt(this: string, index: bigint): string {
  const [character = ""] = this.slice(offsetOf(this, index));
  return character;
}

function searchWith(method: "indexOf" | "lastIndexOf") {
  return function (this: string, wanted: string, start?: bigint): bigint {
    const from = start === undefined ? undefined : offsetOf(this, start);
    if (from === this.length && wanted !== "") throw new Error("the index is out of range");
    const offset = this[method](wellFormed(wanted), from);
    return BigInt(offset < 0 ? -1 : [...this.slice(0, offset)].length);
  };
}

/** Keeps at most `limit` parts, of which the last is all the rest. A negative limit is none. */
function limitParts(parts: string[], separator: string, limit: bigint): string[] {
  if (limit < 0n || limit >= parts.length) return parts;
  const last = Number(limit) - 1;
  return last < 0 ? [] : [...parts.slice(0, last), parts.slice(last).join(separator)];
}

function split(this: string, separator: string, limit = -1n): string[] {
  return limitParts(separator ? this.split(wellFormed(separator)) : [...this], separator, limit);
}

function replace(this: string, old: string, replacement: string, count = -1n): string {
  // The empty text is found before each character and at the end.
  const parts = old ? this.split(wellFormed(old)) : ["", ...this, ""];
  return limitParts(parts, old, count < 0n ? count : count + 1n).join(replacement);
}

/** The library's own writes a NUL as `\0`, which is no escape in CEL. */
function quote(text: string): string {
  const parts = text.split("\0").map((part) => String(callLibrary("strings.quote", [part])).slice(1, -1));
  return `"${parts.join("\0")}"`;
}

const TESTS = { contains: "includes", startsWith: "startsWith", endsWith: "endsWith" } as const;

export const stringFunctions = [
  ...Object.entries(TESTS).map(([name, method]) =>
    celMethod(name, STRING, [STRING], BOOL, function (wanted) {
      return this[method](wellFormed(wanted));
    }),
  ),
  ...(["indexOf", "lastIndexOf"] as const).flatMap((name) => [
    celMethod(name, STRING, [STRING], INT, searchWith(name)),
    celMethod(name, STRING, [STRING, INT], INT, searchWith(name)),
  ]),
  celMethod("charAt", STRING, [INT], STRING, charAt),
  celMethod("substring", STRING, [INT], STRING, substring),
  celMethod("substring", STRING, [INT, INT], STRING, substring),
  celMethod("split", STRING, [STRING], listType(STRING), split),
  celMethod("split", STRING, [STRING, INT], listType(STRING), split),
  celMethod("replace", STRING, [STRING, STRING], STRING, replace),
  celMethod("replace", STRING, [STRING, STRING, INT], STRING, replace),
  celFunc("strings.quote", [STRING], STRING, quote),
];
