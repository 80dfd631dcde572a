import type { parse } from "@bufbuild/cel";
import { isLarge } from "../../../token/exact-json.js";
import type { Expression } from "./check.js";
import { spellsExactly } from "./fraction.js";

const DOUBLE_LITERAL = /^\s*(-?[\d.]+(?:e[+-]?\d+)?)/i;
/** What the parser makes of a character past U+FFFF in a bytes literal. */
const MISREAD_CHARACTER = "\ufffd\ufffd";

/**
 * The evaluator handles literals and indexing itself, so no function can replace what it gets wrong there. This turns
 * those parts of a parsed expression into calls, in place.
 */
export function rewrite({ expr, sourceInfo }: ReturnType<typeof parse>, source: string): void {
  function visit(expression: Expression | undefined): void {
    if (!expression) return;
    for (const child of childrenOf(expression)) visit(child);
    const kind = expression.exprKind;
    if (kind.case === "callExpr" && kind.value.function === "_[_]" && !isPlainKey(kind.value.args[1]))
      kind.value.function = "@index";
    if (
      kind.case === "structExpr" &&
      kind.value.entries.some(({ keyKind: key }) => key.case === "mapKey" && !isPlainKey(key.value))
    )
      wrap(expression, "@distinct");
    if (kind.case !== "constExpr") return;
    const constant = kind.value.constantKind;
    if (constant.case === "doubleValue" && isLarge(constant.value)) {
      const [, text = ""] = DOUBLE_LITERAL.exec(source.slice(sourceInfo?.positions[String(expression.id)])) ?? [];
      if (Number(text) !== constant.value || !spellsExactly(text, constant.value)) wrap(expression, "@rounded");
    }
    if (
      constant.case === "bytesValue" &&
      /[^\0-\uffff]/u.test(source) &&
      Buffer.from(constant.value).includes(MISREAD_CHARACTER)
    )
      throw new Error('a bytes literal cannot hold a character past U+FFFF; use bytes("...")');
  }
  visit(expr);
}

function isPlainKey(key: Expression | undefined): boolean {
  const type = key?.exprKind.case === "constExpr" && key.exprKind.value.constantKind.case;
  return type === "stringValue" || type === "int64Value";
}

function wrap(expression: Expression, name: string): void {
  const args = [{ ...expression }];
  expression.exprKind = { case: "callExpr", value: { $typeName: "cel.expr.Expr.Call", function: name, args } };
}

function childrenOf({ exprKind: kind }: Expression): (Expression | undefined)[] {
  switch (kind.case) {
    case "selectExpr":
      return [kind.value.operand];
    case "callExpr":
      return [kind.value.target, ...kind.value.args];
    case "listExpr":
      return kind.value.elements;
    case "structExpr":
      return kind.value.entries.flatMap(({ keyKind: key, value }) => [
        key.case === "mapKey" ? key.value : undefined,
        value,
      ]);
    case "comprehensionExpr": {
      const { iterRange, accuInit, loopCondition, loopStep, result } = kind.value;
      return [iterRange, accuInit, loopCondition, loopStep, result];
    }
    default:
      return [];
  }
}
