/** An exact number. The denominator is positive. */
export type Fraction = readonly [numerator: bigint, denominator: bigint];

/** A decimal number, as its sign, whole digits, fractional digits and exponent. */
export const DECIMAL = /^([+-]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?$/i;

export function toFraction(value: number | bigint): Fraction {
  if (typeof value === "bigint") return [value, 1n];
  if (!Number.isFinite(value)) throw new Error("the value is not a number");
  let numerator = value;
  let denominator = 1n;
  for (; !Number.isInteger(numerator); numerator *= 2) denominator *= 2n;
  return [BigInt(numerator), denominator];
}

export function nearestDouble([numerator, denominator]: Fraction): number {
  if (numerator < 0n) return -nearestDouble([-numerator, denominator]);
  // The quotient gets more bits than a double has, and a last one that tells of a remainder, so it is rounded only once.
  const shift = Math.max(0, 64 + denominator.toString(2).length - numerator.toString(2).length);
  const scaled = numerator << BigInt(shift);
  return (Number((scaled / denominator) | (scaled % denominator ? 1n : 0n)) / 2 ** 64) * 2 ** (64 - shift);
}

export function equalsDouble([numerator, denominator]: Fraction, value: number): boolean {
  if (!Number.isFinite(value)) return false;
  const [top, bottom] = toFraction(value);
  return numerator * bottom === top * denominator;
}

export function timesPowerOfTen([numerator, denominator]: Fraction, exponent: number): Fraction {
  const power = 10n ** BigInt(Math.abs(exponent));
  return exponent < 0 ? [numerator, denominator * power] : [numerator * power, denominator];
}

/** Whether a decimal text is exactly `value`, the large double that it was read as. */
export function spellsExactly(text: string, value: number): boolean {
  const parts = DECIMAL.exec(text);
  if (!parts || !Number.isFinite(value)) return false;
  const [, sign, whole, decimals = "", exponent = "0"] = parts;
  const digits = BigInt(`${sign}${whole}${decimals}`);
  return equalsDouble(timesPowerOfTen([digits, 1n], Number(exponent) - decimals.length), value);
}
