import assert from "node:assert/strict";
import { MAX_JSON_DEPTH, parseExact, stringifyExact } from "../../../dist/src/token/exact-json.js";

export const seeds = [
  '{"a":9007199254740993,"b":[-923456789012345601,1.5,1e21,9007199254740993.0,9007199254740993.5],"c":"\\"1\\\\"}',
  '{"__proto__":{"a":18446744073709551616},"a":1,"a":[null,true,1e999,-0,1.0E+17,90071992547409930e-1]}',
  "[[[[[[[[[[123456789012345678901234567890]]]]]]]]]]",
  "9007199254740993",
];

const mapNumbers = (value, change) => {
  if (typeof value === "bigint" || typeof value === "number") return change(value);
  if (typeof value !== "object" || value === null) return value;
  return [Array.isArray(value), ...Object.entries(value).map(([name, member]) => [name, mapNumbers(member, change)])];
};
const depthOf = (value) =>
  typeof value === "object" && value ? 1 + Math.max(0, ...Object.values(value).map(depthOf)) : 0;

export function fuzz(data) {
  const json = data.toString();
  let plain;
  try {
    plain = JSON.parse(json);
  } catch {
    return assert.throws(() => parseExact(json), SyntaxError);
  }
  if (depthOf(plain) > MAX_JSON_DEPTH) return assert.throws(() => parseExact(json), RangeError);
  const exact = parseExact(json);
  assert.deepEqual(mapNumbers(exact, Number), mapNumbers(plain, Number));
  if (/^\s*-?\d+\s*$/.test(json)) assert.equal(BigInt(exact), BigInt(json));
  const written = stringifyExact(exact);
  assert.deepEqual(
    JSON.stringify(JSON.parse(written)).replace(/[^\]["{}]/g, ""),
    JSON.stringify(plain).replace(/[^\]["{}]/g, ""),
  );
  const bigints = (value) =>
    JSON.stringify(mapNumbers(value, (number) => (typeof number === "bigint" ? String(number) : null)));
  // What is shown as an integer past 2^53 must be what was written, and not a rounded double.
  assert.equal(bigints(parseExact(written)), bigints(exact));
}
