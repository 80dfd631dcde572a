import { isDeepStrictEqual } from "node:util";
import { celUint, isCelError, isCelList, isCelMap, isCelType, isCelUint } from "@bufbuild/cel";
import { tests as conformance } from "@bufbuild/cel-spec/testdata/conformance.js";
import { expect, it } from "vitest";
import { compileProgram } from "../../../../dist/src/decision/policy/cel/program.js";
import { isRounded, nearestOf } from "../../../../dist/src/decision/policy/cel/rounded.js";

// The language's own conformance cases, run through the checks and the functions that a policy gets.

const inFiles =
  (...files) =>
  ({ path }) =>
    files.includes(path.split("/")[0]);

const EXCLUDED = [
  {
    reason: "policies do not have these extensions, and their functions and syntax are refused",
    applies: inFiles("bindings_ext", "block_ext", "encoders_ext", "macros2", "math_ext", "optionals", "proto2_ext"),
  },
  {
    reason: "they need protobuf messages or enums, and claims are JSON",
    applies: (test) =>
      inFiles("dynamic", "enums", "proto2", "proto3", "wrappers")(test) ||
      /TestAllTypes|objectValue/.test(JSON.stringify(test)),
  },
  {
    reason: "they need a container or a variable with a dot in its name, and policies have neither",
    applies: ({ container, bindings = {} }) => container || Object.keys(bindings).some((name) => name.includes(".")),
  },
  { reason: "they test a type checker and evaluate nothing", applies: ({ checkOnly }) => checkOnly },
];

const under = (section, names) => names.split(" ").map((name) => `${section}/${name}`);

const DEVIATIONS = [
  {
    reason: "An unknown variable or function is an error in the config, even where `||` would hide it.",
    outcome: "is refused",
    paths: [
      "basic/variables/unbound_is_runtime_error",
      "basic/functions/unbound_is_runtime_error",
      ...under("parse/receiver_function_names", "as break const continue else for function if import"),
      ...under("parse/receiver_function_names", "let loop package namespace return var void while"),
    ],
  },
  {
    reason: "The parser has no field names in backticks. Indexing and `in` do the same.",
    outcome: "is refused",
    paths: [
      ...under("fields/quoted_map_fields", "field_access_slash field_access_dash field_access_dot"),
      ...under("fields/quoted_map_fields", "has_field_slash has_field_dash has_field_dot"),
    ],
  },
  {
    reason: "CEL rounds an integer to compare it with a double. Here 2^63 - 1 is less than 2^63.",
    outcome: "gives another value",
    paths: [
      "comparisons/lt_literal/not_lt_dyn_int_big_lossy_double",
      "comparisons/gt_literal/not_gt_dyn_big_double_int",
      "comparisons/lte_literal/lte_dyn_big_double_int",
      "comparisons/gte_literal/gte_dyn_int_big_lossy_double",
    ],
  },
  {
    reason: "The answer would rest on a number past 2^53 that has lost digits.",
    outcome: "fails",
    paths: [
      ...under("comparisons/lt_literal", "not_lt_dyn_int_small_lossy_double not_lt_dyn_small_double_int"),
      ...under("comparisons/gt_literal", "not_gt_dyn_int_small_lossy_double not_gt_dyn_small_double_int"),
      ...under("comparisons/lte_literal", "lte_dyn_int_small_lossy_double lte_dyn_small_double_int"),
      ...under("comparisons/gte_literal", "gte_dyn_int_small_lossy_double_equal gte_dyn_small_double_int"),
      ...under("conversions", "int/double_big_precision uint/double_big_precision"),
      ...under("fp_math/fp_math", "fp_overflow_positive fp_overflow_negative"),
    ],
  },
];

const CASES = conformance.suites.flatMap((file) =>
  (file.suites ?? []).flatMap((section) =>
    (section.tests ?? []).map(({ original }) => ({
      ...original,
      path: `${file.name}/${section.name}/${original.name}`,
    })),
  ),
);

/** A value of the test data, as the evaluator takes it. */
function fromData(value) {
  const [[kind, content]] = Object.entries<never>(value);
  return {
    nullValue: () => null,
    boolValue: () => content,
    stringValue: () => content,
    doubleValue: () => Number(content),
    int64Value: () => BigInt(content),
    uint64Value: () => celUint(BigInt(content)),
    bytesValue: () => new Uint8Array(Buffer.from(content, "base64")),
    typeValue: () => ({ type: content }),
    listValue: () => (value.listValue.values ?? []).map(fromData),
    mapValue: () =>
      new Map((value.mapValue.entries ?? []).map((entry) => [fromData(entry.key), fromData(entry.value)])),
  }[kind]();
}

/** Plain data, so that an expected and an actual value can be compared with their types. */
function comparable(value) {
  if (isRounded(value)) return nearestOf(value);
  if (isCelUint(value)) return { uint: value.value };
  if (isCelType(value)) return { type: value.name };
  if (isCelList(value) || Array.isArray(value)) return [...value].map(comparable);
  if (isCelMap(value) || value instanceof Map) return new Map([...value].map((entry) => entry.map(comparable)));
  return value;
}

/** "passes", or what happens instead: the expression "is refused", "fails" or "gives another value". */
function outcomeOf({ expr, bindings = {}, value = { boolValue: true }, typedResult, evalError, anyEvalErrors }) {
  const expectsError = Boolean(evalError ?? anyEvalErrors);
  let evaluate;
  try {
    evaluate = compileProgram(expr, { variables: Object.keys(bindings), hint: "" });
  } catch {
    return expectsError ? "passes" : "is refused";
  }
  const result = evaluate(
    Object.fromEntries(Object.keys(bindings).map((name) => [name, fromData(bindings[name].value)])),
  );
  if (isCelError(result)) return expectsError ? "passes" : "fails";
  const same =
    !expectsError && isDeepStrictEqual(comparable(result), comparable(fromData(typedResult?.result ?? value)));
  return same ? "passes" : "gives another value";
}

const exclusionOf = (test) => EXCLUDED.find(({ applies }) => applies(test));

it("differs from the conformance data only where that is listed", () => {
  const run = CASES.filter((test) => !exclusionOf(test));
  const differences = run.map((test) => `${test.path} ${outcomeOf(test)}`).filter((line) => !line.endsWith(" passes"));
  const listed = DEVIATIONS.flatMap(({ outcome, paths }) => paths.map((path) => `${path} ${outcome}`));
  expect(differences.sort()).toEqual(listed.sort());
  expect(run.length).toBeGreaterThan(1000);
});

it.each(EXCLUDED)("leaves out some cases because $reason", (exclusion) => {
  expect(CASES.some((test) => exclusionOf(test) === exclusion)).toBe(true);
});
