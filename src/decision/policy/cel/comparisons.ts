import { CelScalar, type CelType, type CelValue, celFunc, isCelList, isCelMap, isCelUint } from "@bufbuild/cel";
import { callLibrary } from "./library.js";
import { isRounded, nearestOf, ROUNDED } from "./rounded.js";

const { BOOL, DOUBLE, DYN, INT, STRING, UINT } = CelScalar;

function isNumeric(value: CelValue): boolean {
  return typeof value === "number" || typeof value === "bigint" || isCelUint(value) || isRounded(value);
}

function numberOf(value: CelValue): number | bigint {
  if (typeof value === "number" || typeof value === "bigint") return value;
  return isCelUint(value) ? value.value : nearestOf(value);
}

/** Negative, zero or positive, and NaN if a side is NaN. JavaScript compares a bigint with a double exactly. */
function compareNumbers(left: CelValue, right: CelValue): number {
  const a = numberOf(left);
  const b = numberOf(right);
  // Rounding keeps the order of two numbers, unless it makes them the same.
  if ((isRounded(left) || isRounded(right)) && Number(a) === Number(b)) throw new Error("a number has lost digits");
  if (a < b) return -1;
  if (a > b) return 1;
  return a >= b ? 0 : Number.NaN;
}

/** An error and not false, so that `!(risk > 50)` does not hold for NaN. */
function orderNumbers(left: CelValue, right: CelValue): number {
  const order = compareNumbers(left, right);
  if (Number.isNaN(order)) throw new Error("NaN has no order");
  return order;
}

/** By code points. JavaScript's own order is that of UTF-16 code units. */
export function compareStrings(left: string, right: string): number {
  let index = 0;
  while (index < left.length && left.charCodeAt(index) === right.charCodeAt(index)) index++;
  return (left.codePointAt(index) ?? -1) - (right.codePointAt(index) ?? -1);
}

export function equals(left: CelValue, right: CelValue): boolean {
  if (typeof left === "string" || typeof left === "boolean" || left === null) return left === right;
  if (isNumeric(left) || isNumeric(right))
    return isNumeric(left) && isNumeric(right) && compareNumbers(left, right) === 0;
  if (isCelList(left) && isCelList(right))
    return left.size === right.size && [...left].every((item, index) => equalsMember(item, right.get(index)));
  if (isCelMap(left) && isCelMap(right))
    return left.size === right.size && [...left].every(([key, item]) => equalsMember(item, right.get(key)));
  return callLibrary("_==_", [left, right]) === true;
}

function equalsMember(item: CelValue, other: CelValue | undefined): boolean {
  return other !== undefined && equals(item, other);
}

const ORDERS: Record<string, (order: number) => boolean> = {
  "_<_": (order) => order < 0,
  "_<=_": (order) => order <= 0,
  "_>_": (order) => order > 0,
  "_>=_": (order) => order >= 0,
};

/** The library orders ints and uints among themselves exactly. The evaluator tries these pairs in turn. */
const NUMBER_PAIRS = [DOUBLE, ROUNDED].flatMap((inexact) =>
  [INT, DOUBLE, UINT, ROUNDED].flatMap((other): [CelType, CelType][] => [
    [inexact, other],
    [other, inexact],
  ]),
);

export const comparisons = [
  celFunc("_==_", [DYN, DYN], BOOL, equals),
  celFunc("_!=_", [DYN, DYN], BOOL, (left, right) => !equals(left, right)),
  ...Object.entries(ORDERS).flatMap(([operator, holds]) => [
    celFunc(operator, [STRING, STRING], BOOL, (left, right) => holds(compareStrings(left, right))),
    ...NUMBER_PAIRS.map((pair) => celFunc(operator, pair, BOOL, (left, right) => holds(orderNumbers(left, right)))),
  ]),
];
