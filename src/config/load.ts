// Loading the config, from a YAML or JSON file or from environment variables. Both are first read into one raw form,
// which the schemas (`*-schema.ts`) and the rules that span several keys (`rules.ts`) then check. Every error is
// reported at once, with its place and without its value. The result is plain data, so that it can be sent to a worker.

import type { z } from "zod";
import { isObject } from "../util/json.js";
import { type Environment, isProduction, proxySettings, readEnvironment } from "./environment.js";
import { ConfigError, type ConfigPath, formatPath, type LocatedError, type RawConfig } from "./errors.js";
import { readConfigEnv } from "./from-env.js";
import { readConfigFile } from "./from-file.js";
import { createReport } from "./raw.js";
import { checkRules } from "./rules.js";
import { type Config, configSchema, resolveConfig } from "./schema.js";

/** The command-line options that say where the config is. */
export interface ConfigOptions {
  readonly config?: string | undefined;
  readonly envFile?: string | undefined;
}

/** From the file, or from the environment if there is none. Throws a `ConfigError` that lists every error. */
export async function loadConfig(options: ConfigOptions, env = readEnvironment(options.envFile)): Promise<Config> {
  return checkConfig(options.config === undefined ? readConfigEnv(env) : readConfigFile(options.config, env), env);
}

export async function checkConfig(raw: RawConfig, env: Environment): Promise<Config> {
  const parsed = configSchema.safeParse(raw.data);
  const errors = [...raw.errors, ...(parsed.error?.issues.flatMap(errorsOf) ?? [])];
  if (isObject(raw.data)) await checkRules(raw.data, createReport(errors, raw.baseDir), isProduction(env));
  if (parsed.success && errors.length === 0) {
    return { ...resolveConfig(parsed.data, raw.baseDir, proxySettings(env)), warnings: raw.warnings ?? [] };
  }

  const firstAtEachPlace = new Map(errors.toReversed().map((error) => [formatPath(error.path), error]));
  const located = [...firstAtEachPlace.values()]
    .reverse()
    .map(({ path, message }) => ({ ...raw.locate(path), message }));
  throw new ConfigError(located.sort((a, b) => a.line - b.line).map(({ label, message }) => `${label}: ${message}`));
}

function errorsOf(issue: z.core.$ZodIssue): LocatedError[] {
  const path = issue.path as ConfigPath;
  if (issue.code !== "unrecognized_keys") return [{ path, message: issue.message }];
  const messages: string[] = JSON.parse(issue.message);
  return issue.keys.map((key, index) => ({ path: [...path, key], message: messages[index] ?? "is not a known key" }));
}
