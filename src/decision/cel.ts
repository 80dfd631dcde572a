import { type CelInput, CelScalar, celEnv, celFunc, isCelList, objectType, parse, plan } from "@bufbuild/cel";
import { strings } from "@bufbuild/cel/ext";
import { create } from "@bufbuild/protobuf";
import { TimestampSchema } from "@bufbuild/protobuf/wkt";
import { parseExactClaims } from "../token/exact-json.js";
import { isObject, type JsonObject } from "../util/json.js";
import { checkExpression, type Scope } from "./cel-check.js";
import { mayGiveText } from "./cel-result.js";
import { normalizeHttpFacts } from "./http-facts.js";
import type { Policy } from "./requirement.js";

const { DOUBLE, INT } = CelScalar;

const ARITHMETIC: Record<string, (left: number, right: number) => number> = {
  "_+_": (left, right) => left + right,
  "_-_": (left, right) => left - right,
  "_*_": (left, right) => left * right,
  "_/_": (left, right) => left / right,
  "_%_": (left, right) => left % right,
};

/** A number in JSON is a double, and CEL alone would refuse `claims.level + 1`. */
const mixedArithmetic = Object.entries(ARITHMETIC).flatMap(([operator, apply]) => {
  function calculate(left: number | bigint, right: number | bigint): number {
    const result = apply(Number(left), Number(right));
    if (!Number.isFinite(result)) throw new Error("the result is not a number");
    return result;
  }
  return [celFunc(operator, [DOUBLE, INT], DOUBLE, calculate), celFunc(operator, [INT, DOUBLE], DOUBLE, calculate)];
});

/** CEL's range of timestamps: the years 1 to 9999. */
const MIN_SECONDS = -62_135_596_800;
const MAX_SECONDS = 253_402_300_799;

/** Seconds since 1970, as in CEL's other implementations and in JWTs. The library's own takes milliseconds. */
const timestamps = [INT, DOUBLE].map((type) =>
  celFunc("timestamp", [type], objectType(TimestampSchema), (seconds) => {
    if (!(seconds >= MIN_SECONDS && seconds <= MAX_SECONDS)) throw new Error("the time is out of range");
    return create(TimestampSchema, { seconds: BigInt(Math.floor(Number(seconds))) });
  }),
);

const env = celEnv({ funcs: [...strings, ...mixedArithmetic, ...timestamps] });

const POLICY: Scope = { env, variables: ["claims", "request"], hint: "the variables are claims and request" };
const MAPPING: Scope = {
  env,
  variables: ["claims"],
  hint: "the only variable is claims, because a mapping runs once per token, not per request",
};

/** Compiles an expression over `claims` and `request`. Throws if it does not parse, or has a part that always fails. */
export function compileCel(source: string): NonNullable<Policy["holds"]> {
  const parsed = parse(source);
  checkExpression(parsed.expr, POLICY);
  const evaluate = plan(env, parsed);
  return (claimsJson, http) => {
    try {
      // A part of the request that is not known is absent, not empty: `!request.path.startsWith("/admin")` must fail.
      const request = new Map(Object.entries(http ? normalizeHttpFacts(http) : {}).filter(([, value]) => value));
      return evaluate({ claims: toCel(parseExactClaims(claimsJson)), request }) === true;
    } catch {
      return false;
    }
  };
}

/**
 * Compiles a claim mapping's expression over `claims`. Throws as `compileCel` does, and if the result can never be a
 * string or a list. The function gives undefined for an error, and for any result but a string or a list of strings.
 */
export function compileClaimExpression(source: string): (claims: JsonObject) => string | string[] | undefined {
  const parsed = parse(source);
  checkExpression(parsed.expr, MAPPING);
  if (!mayGiveText(parsed.expr, env)) throw new Error("the result is never a string or a list of strings");
  const evaluate = plan(env, parsed);
  return (claims) => {
    try {
      const result = evaluate({ claims: toCel(claims) });
      if (!isCelList(result)) return typeof result === "string" ? result : undefined;
      const items = [...result];
      return items.every((item) => typeof item === "string") ? items : undefined;
    } catch {
      return undefined;
    }
  };
}

/** Maps, because the evaluator takes a plain object with a `$typeName` member for a protobuf message. */
function toCel(value: unknown): CelInput {
  if (Array.isArray(value)) return value.map(toCel);
  if (isObject(value)) return new Map(Object.entries(value).map(([name, member]) => [name, toCel(member)]));
  return value as CelInput;
}
