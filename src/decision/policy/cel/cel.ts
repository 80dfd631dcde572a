// CEL, for policies and claim mappings. `@bufbuild/cel` parses and evaluates it. That library's conversions,
// comparisons, and string and time functions lean on JavaScript's and so stray from CEL's specification; the other
// files here replace them. This folder is loaded only for a config that has an expression.

import { type CelInput, isCelList, parse } from "@bufbuild/cel";
import { isLarge, parseExactClaims } from "../../../token/exact-json.js";
import { isObject, type JsonObject } from "../../../util/json.js";
import { normalizeHttpAttributes } from "../http-attributes.js";
import type { Policy } from "../requirement.js";
import type { Scope } from "./check.js";
import { compileProgram } from "./program.js";
import { mayGiveText } from "./result.js";
import { rounded } from "./rounded.js";

const POLICY: Scope = { variables: ["claims", "request"], hint: "the variables are claims and request" };
const MAPPING: Scope = {
  variables: ["claims"],
  hint: "the only variable is claims, because a mapping runs once per token, not per request",
};

/** Compiles an expression over `claims` and `request`. Throws if it does not parse, or has a part that always fails. */
export function compileCel(source: string): NonNullable<Policy["condition"]> {
  const evaluate = compileProgram(source, POLICY);
  return (claimsJson, http) => {
    try {
      // A part of the request that is not known is absent, not empty: `!request.path.startsWith("/admin")` must fail.
      const request = new Map(Object.entries(http ? normalizeHttpAttributes(http) : {}).filter(([, value]) => value));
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
  const evaluate = compileProgram(source, MAPPING);
  if (!mayGiveText(parse(source).expr)) throw new Error("the result is never a string or a list of strings");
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
  // A large integer is a bigint, so this one was written with a fraction or a vast exponent, and its digits are gone.
  if (typeof value === "number" && isLarge(value)) return rounded(value);
  return value as CelInput;
}
