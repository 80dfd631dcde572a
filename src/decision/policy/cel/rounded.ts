import { CelScalar, type CelValue, celFunc, objectType } from "@bufbuild/cel";
import { reflect } from "@bufbuild/protobuf/reflect";
import { EmptySchema } from "@bufbuild/protobuf/wkt";
import { callLibrary } from "./library.js";

// A double that has, or may have, lost digits of a number past 2^53 is kept apart from the other doubles. It can be
// compared wherever the rounding cannot change the answer. The evaluator takes it for an empty message, so every
// function that is not written for it fails.

const { DOUBLE, DYN } = CelScalar;
export const ROUNDED = objectType(EmptySchema);

const nearestDoubles = new WeakMap<object, number>();

/** A number of which only the nearest double is known. */
export function rounded(nearest: number): CelValue {
  const value = reflect(EmptySchema);
  nearestDoubles.set(value, nearest);
  return value;
}

export function isRounded(value: unknown): boolean {
  return typeof value === "object" && value !== null && nearestDoubles.has(value);
}

export function nearestOf(value: unknown): number {
  const nearest = nearestDoubles.get(value as object);
  if (nearest === undefined) throw new Error("the value is not a number");
  return nearest;
}

/** The nearest double, if it has the same whole part as the number. It has, unless it is whole itself. */
export function withSureWholePart(value: CelValue): number {
  const nearest = nearestOf(value);
  if (Number.isInteger(nearest)) throw new Error("the number has lost digits");
  return nearest;
}

export const roundedFunctions = [
  celFunc("@rounded", [DOUBLE], DYN, rounded),
  celFunc("-_", [ROUNDED], DYN, (value) => rounded(-nearestOf(value))),
  celFunc("double", [ROUNDED], DYN, (value) => rounded(nearestOf(value))),
  celFunc("type", [DYN], DYN, (value) => (isRounded(value) ? DOUBLE : callLibrary("type", [value]))),
];
