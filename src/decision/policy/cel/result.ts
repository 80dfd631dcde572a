import type { Call, Expression } from "./check.js";
import { library } from "./library.js";

const TEXT_TYPES = ["string", "list", "dyn"];

/** False if the expression can never give a string or a list of strings, whatever the claims are. */
export function mayGiveText(expression: Expression | undefined): boolean {
  const kind = expression?.exprKind;
  switch (kind?.case) {
    case "constExpr":
      return kind.value.constantKind.case === "stringValue";
    case "selectExpr":
      return !kind.value.testOnly;
    case "listExpr":
      return kind.value.elements.every(mayGiveText);
    case "comprehensionExpr":
      // `map` and `filter` start from a list, and the other macros from a boolean or a count.
      return mayGiveText(kind.value.accuInit);
    case "callExpr":
      return callMayGiveText(kind.value);
    default:
      // Outside a macro, a bare name is the map `claims` or a type.
      return false;
  }
}

function callMayGiveText({ function: name, args }: Call): boolean {
  if (name === "_&&_" || name === "_||_") return false;
  if (name === "_?_:_") return args.slice(1).some(mayGiveText);
  if (name === "_+_" || name === "dyn") return args.every(mayGiveText);
  const overloads = library.find(name);
  return !overloads || [...overloads].some(({ result }) => TEXT_TYPES.includes(result.name));
}
