import { type ConfigOptions, loadConfig } from "../../config/load.js";
import { type ExplainedStep, type Explanation, explainToken } from "../../explain/explain.js";
import { listed } from "../../explain/format.js";
import { inspect } from "../../explain/inspection.js";
import { CommandError, EXIT_FAILED, EXIT_USAGE } from "../io/errors.js";
import { printLines, printReport } from "../io/report.js";
import { type RequirementOptions, readRequirement } from "../io/requirement-options.js";
import { readPasted } from "../io/stdin.js";

interface Options extends ConfigOptions, RequirementOptions {
  readonly method?: string;
  readonly path?: string;
  readonly host?: string;
  readonly json?: boolean;
}

/** `words`: the shell splits a token that was pasted with `Bearer` or spaces, and without quotes. */
export async function explain(words: readonly string[], options: Options): Promise<void> {
  const unknown = words.map((word) => /^(--[a-z-]{1,20}|-[a-z])(=|$)/.exec(word)?.[1]).find(Boolean);
  if (unknown) throw new CommandError(`unknown option ${unknown}`, EXIT_USAGE);
  const require = readRequirement(options);
  const config = await loadConfig(options);
  const { policy, method = "", path = "", host = "" } = options;
  if (policy !== undefined && !Object.hasOwn(config.policies, policy)) {
    const known = listed(Object.keys(config.policies)) || "none";
    throw new CommandError(`--policy names no policy; the config has ${known}`, EXIT_USAGE);
  }
  const pasted = words.join(" ") === "-" ? await readPasted() : words.join(" ");

  const { state, storage, storeError, close } = await inspect(config);
  const result = await explainToken(pasted, state, {
    apiKeys: storage?.apiKeys,
    require,
    http: method || path || host ? { method, path, host } : undefined,
  });
  await close();
  const explanation = { ...result, notes: [...result.notes, ...config.warnings, ...(storeError ? [storeError] : [])] };
  if (options.json) printReport(explanation);
  else printLines([...linesOf(explanation), ...(explanation.allow && !require ? [NO_REQUIREMENT] : [])]);
  if (!explanation.allow) process.exitCode = EXIT_FAILED;
}

const NO_REQUIREMENT =
  "Note: No requirement was given. If a call was denied 403, state what it required: --scope, --role, --policy or --require.";

const MARKS = { passed: "ok", failed: "FAILED", waived: "waived", skipped: "-" } as const;

function linesOf({
  steps,
  allow,
  mode,
  issuer,
  httpStatus,
  reason,
  detail,
  warnings,
  fix,
  notes,
}: Explanation): string[] {
  const verdict = allow
    ? `ALLOWED: ${mode}${issuer === null ? "" : `, by issuer ${issuer}`}`
    : `DENIED: ${httpStatus} ${reason}: ${detail}`;
  return [
    ...steps.flatMap(stepLines),
    "",
    verdict,
    ...(warnings.length > 0 ? [`Warnings: ${warnings.join(", ")}`] : []),
    ...(fix === "" ? [] : [`Likely fix: ${fix}`]),
    ...notes.map((note) => `Note: ${note}`),
  ];
}

function stepLines({ step, result, expected, found }: ExplainedStep): string[] {
  const head = `${MARKS[result].padEnd(7)}${step.padEnd(16)}`;
  if (expected === "") return [head.trimEnd()];
  return [`${head}expected ${expected}`, ...(found === "" ? [] : [`${" ".repeat(head.length)}found    ${found}`])];
}
