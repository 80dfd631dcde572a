import { type CelInput, type CelResult, celEnv, parse, plan } from "@bufbuild/cel";
import { strings } from "@bufbuild/cel/ext";
import { arithmetic } from "./cel-arithmetic.js";
import { checkExpression, type Scope } from "./cel-check.js";
import { collections } from "./cel-collections.js";
import { comparisons } from "./cel-comparisons.js";
import { conversions } from "./cel-conversions.js";
import { format } from "./cel-format.js";
import { rewrite } from "./cel-rewrite.js";
import { roundedFunctions } from "./cel-rounded.js";
import { stringFunctions } from "./cel-strings.js";
import { timeFunctions } from "./cel-time.js";

/** A function replaces the library's function of the same name and argument types. */
const env = celEnv({
  funcs: [
    strings,
    arithmetic,
    collections,
    comparisons,
    conversions,
    format,
    roundedFunctions,
    stringFunctions,
    timeFunctions,
  ].flat(),
});

/** Parses, checks and plans an expression. Throws if it does not parse, or has a part that always fails. */
export function compileProgram(source: string, scope: Scope): (variables: Record<string, CelInput>) => CelResult {
  const parsed = parse(source);
  checkExpression(parsed.expr, scope);
  rewrite(parsed, source);
  return plan(env, parsed);
}
