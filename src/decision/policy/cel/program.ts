import { type CelInput, type CelResult, celEnv, parse, plan } from "@bufbuild/cel";
import { strings } from "@bufbuild/cel/ext";
import { arithmetic } from "./arithmetic.js";
import { checkExpression, type Scope } from "./check.js";
import { collections } from "./collections.js";
import { comparisons } from "./comparisons.js";
import { conversions } from "./conversions.js";
import { format } from "./format.js";
import { rewrite } from "./rewrite.js";
import { roundedFunctions } from "./rounded.js";
import { stringFunctions } from "./strings.js";
import { timeFunctions } from "./time.js";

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
