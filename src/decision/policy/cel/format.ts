import { CelScalar, type CelValue, celList, celMethod, isCelList, isCelMap, listType } from "@bufbuild/cel";
import { isReflectMessage } from "@bufbuild/protobuf/reflect";
import { compareStrings } from "./comparisons.js";
import { textOf } from "./conversions.js";
import { timesPowerOfTen, toFraction } from "./fraction.js";
import { callLibrary } from "./library.js";
import { timeToString } from "./time.js";

// The library's `format` sorts keys by the host's locale, and rounds and writes doubles as JavaScript does.

const { DYN, STRING } = CelScalar;
const CLAUSE = /%%|%(?:\.(\d*))?(.?)/gs;
const MAX_PRECISION = 100;

function byLibrary(clause: string, value: CelValue): string {
  return String(callLibrary("format", [celList([value])], clause));
}

function plain(value: CelValue): string {
  if (typeof value === "number" || value instanceof Uint8Array) return textOf(value);
  if (isReflectMessage(value)) return timeToString(value);
  if (isCelList(value)) return `[${[...value].map(plain).join(", ")}]`;
  if (!isCelMap(value)) return byLibrary("%s", value);
  const entries = [...value].map(([key, member]) => [plain(key), plain(member)] as const);
  entries.sort(([left], [right]) => compareStrings(left, right));
  return `{${entries.map((entry) => entry.join(": ")).join(", ")}}`;
}

/** Writes `value / 10^exponent` with `precision` decimals. A tie goes to the even digit. */
function fixed(value: number, precision: number, exponent = 0): string {
  const [numerator, denominator] = timesPowerOfTen(toFraction(Math.abs(value)), precision - exponent);
  const floor = numerator / denominator;
  const roundsUp = 2n * (numerator % denominator) + (floor % 2n) > denominator;
  const digits = String(roundsUp ? floor + 1n : floor).padStart(precision + 1, "0");
  const sign = value < 0 || Object.is(value, -0) ? "-" : "";
  return sign + (precision ? `${digits.slice(0, -precision)}.${digits.slice(-precision)}` : digits);
}

function scientific(value: number, precision: number): string {
  const exponent = Number(value.toExponential(precision).split("e")[1]);
  return `${fixed(value, precision, exponent)}e${exponent < 0 ? "-" : "+"}${String(Math.abs(exponent)).padStart(2, "0")}`;
}

function formatValue(value: CelValue, verb: string, precision: number): string {
  if (verb === "s") return plain(value);
  if (typeof value !== "number" || !Number.isFinite(value) || (verb !== "f" && verb !== "e"))
    return byLibrary(`%${verb}`, value);
  if (precision > MAX_PRECISION) throw new Error("the precision is too high");
  return verb === "f" ? fixed(value, precision) : scientific(value, precision);
}

export const format = celMethod("format", STRING, [listType(DYN)], STRING, function (values) {
  let used = 0;
  const text = this.replace(CLAUSE, (clause, precision: string | undefined, verb: string) => {
    if (clause === "%%") return "%";
    const value = values.get(used++);
    if (value === undefined) throw new Error("there are too few values for the format");
    return formatValue(value, verb, Number(precision ?? 6));
  });
  if (used < values.size) throw new Error("there are too many values for the format");
  return text;
});
