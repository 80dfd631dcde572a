import { CelScalar, type CelValue, celFunc, celUint } from "@bufbuild/cel";
import { isLarge } from "../../../token/exact-json.js";
import { equalsDouble, type Fraction, nearestDouble, toFraction } from "./fraction.js";
import { rounded } from "./rounded.js";

const { DOUBLE, DYN, INT, UINT } = CelScalar;

interface Operation {
  onDoubles(left: number, right: number): number;
  onIntegers(left: bigint, right: bigint): bigint;
  onFractions(left: Fraction, right: Fraction): Fraction;
}

const OPERATIONS: Record<string, Operation> = {
  "_+_": {
    onDoubles: (left, right) => left + right,
    onIntegers: (left, right) => left + right,
    onFractions: ([a, b], [c, d]) => [a * d + c * b, b * d],
  },
  "_-_": {
    onDoubles: (left, right) => left - right,
    onIntegers: (left, right) => left - right,
    onFractions: ([a, b], [c, d]) => [a * d - c * b, b * d],
  },
  "_*_": {
    onDoubles: (left, right) => left * right,
    onIntegers: (left, right) => left * right,
    onFractions: ([a, b], [c, d]) => [a * c, b * d],
  },
  "_/_": {
    onDoubles: (left, right) => left / right,
    onIntegers: (left, right) => left / right,
    onFractions: ([a, b], [c, d]) => (c < 0n ? [-a * d, -b * c] : [a * d, b * c]),
  },
  "_%_": {
    onDoubles: (left, right) => left % right,
    onIntegers: (left, right) => left % right,
    onFractions: ([a, b], [c, d]) => [(a * d) % (c * b), b * d],
  },
};

const isInt64 = (value: bigint): boolean => BigInt.asIntN(64, value) === value;

/** CEL's integers overflow past 64 bits. A claim may be wider than that, and is then calculated with in full. */
function checkOverflow(result: bigint, left: bigint, right = 0n): bigint {
  if (!isInt64(result) && isInt64(left) && isInt64(right)) throw new Error("the result is past 64 bits");
  return result;
}

/** Calculates as doubles do, and exactly where an operand or the result is past 2^53. */
function calculate(operation: Operation, left: number | bigint, right: number | bigint): CelValue {
  const result = operation.onDoubles(Number(left), Number(right));
  if (!isLarge(left) && !isLarge(right) && !isLarge(result)) return result;
  const exact = operation.onFractions(toFraction(left), toFraction(right));
  const nearest = nearestDouble(exact);
  if (equalsDouble(exact, nearest)) return nearest;
  const [numerator, denominator] = exact;
  return numerator % denominator === 0n ? numerator / denominator : rounded(nearest);
}

function overloadsOf([operator, operation]: [string, Operation]) {
  /** A number in JSON is a double, and CEL alone would refuse `claims.level + 1`. */
  function mixed(left: number | bigint, right: number | bigint): CelValue {
    const divides = operator === "_/_" || operator === "_%_";
    if (divides && Number(right) === 0) throw new Error("the divisor is zero");
    const result = calculate(operation, left, right);
    if (Number.isNaN(result)) throw new Error("the result is not a number");
    return result;
  }
  function doubles(left: number, right: number): CelValue {
    if (operator === "_%_") {
      if (!Number.isInteger(left) || !Number.isInteger(right)) throw new Error("% takes integers");
      return mixed(left, right);
    }
    const hasExactResult = Number.isFinite(left) && Number.isFinite(right) && right !== 0;
    return hasExactResult ? calculate(operation, left, right) : operation.onDoubles(left, right);
  }
  return [
    celFunc(operator, [INT, INT], INT, (left, right) => checkOverflow(operation.onIntegers(left, right), left, right)),
    celFunc(operator, [DOUBLE, INT], DYN, mixed),
    celFunc(operator, [INT, DOUBLE], DYN, mixed),
    celFunc(operator, [DOUBLE, DOUBLE], DYN, doubles),
  ];
}

export const arithmetic = [
  ...Object.entries(OPERATIONS).flatMap(overloadsOf),
  celFunc("-_", [INT], INT, (value) => checkOverflow(-value, value)),
  // The library's own fails on a quotient past 2^63.
  celFunc("_/_", [UINT, UINT], UINT, (left, right) => celUint(left.value / right.value)),
];
