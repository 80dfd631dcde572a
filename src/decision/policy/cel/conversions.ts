import { CelScalar, type CelValue, celFunc } from "@bufbuild/cel";
import { isLarge } from "../../../token/exact-json.js";
import { DECIMAL, equalsDouble, spellsExactly } from "./fraction.js";
import { callLibrary } from "./library.js";
import { ROUNDED, rounded, withSureWholePart } from "./rounded.js";
import { wellFormed } from "./strings.js";

// The library reads numbers with `BigInt` and `Number`, which take "" for 0, " 1" for 1 and "0x10" for 16.

const { BYTES, DOUBLE, DYN, INT, STRING, UINT } = CelScalar;
const INTEGER_FORMS = { int: /^[+-]?\d+$/, uint: /^\d+$/ };
const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

function parseDouble(text: string): CelValue {
  if (/^nan$/i.test(text)) return Number.NaN;
  if (/^[+-]?inf(?:inity)?$/i.test(text)) return text.startsWith("-") ? -Infinity : Infinity;
  const value = Number(text);
  if (!DECIMAL.test(text) || !Number.isFinite(value)) throw new Error("the text is not a double");
  return isLarge(value) && !spellsExactly(text, value) ? rounded(value) : value;
}

function integerToDouble(integer: bigint): CelValue {
  const value = Number(integer);
  return equalsDouble([integer, 1n], value) ? value : rounded(value);
}

/** JavaScript writes only the first digits of a large double. */
function doubleToString(value: number): string {
  const shortest = String(value);
  return Number.isInteger(value) && isLarge(value) && !spellsExactly(shortest, value)
    ? String(BigInt(value))
    : shortest;
}

export function textOf(value: number | Uint8Array): string {
  return typeof value === "number" ? doubleToString(value) : utf8.decode(value);
}

export const conversions = [
  ...Object.entries(INTEGER_FORMS).flatMap(([name, form]) => [
    celFunc(name, [STRING], DYN, (text) => {
      if (!form.test(text)) throw new Error("the text is not a decimal integer");
      return callLibrary(name, [text]);
    }),
    celFunc(name, [ROUNDED], DYN, (value) => callLibrary(name, [withSureWholePart(value)])),
  ]),
  celFunc("double", [STRING], DYN, parseDouble),
  celFunc("double", [INT], DYN, integerToDouble),
  celFunc("double", [UINT], DYN, ({ value }) => integerToDouble(value)),
  celFunc("bool", [STRING], DYN, (text) => callLibrary("bool", [/^[TF]$/.test(text) ? text.toLowerCase() : text])),
  celFunc("bytes", [STRING], DYN, (text) => callLibrary("bytes", [wellFormed(text)])),
  celFunc("string", [DOUBLE], STRING, textOf),
  celFunc("string", [BYTES], STRING, textOf),
];
