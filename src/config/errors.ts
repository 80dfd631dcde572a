import { visible } from "../util/text.js";

export type ConfigPath = readonly (string | number)[];

/** Messages never quote a value, since any value may be a secret. */
export interface LocatedError {
  readonly path: ConfigPath;
  readonly message: string;
}

/** A config as it was written, with every scalar still a string. */
export interface RawConfig {
  readonly data: unknown;
  /** Where relative paths start. */
  readonly baseDir: string;
  /** Errors found while reading. Later ones at the same place only follow from these, and are dropped. */
  readonly errors: readonly LocatedError[];
  readonly warnings?: readonly string[];
  /** Names a place for the user: the file, line and key, or the variable. */
  locate(path: ConfigPath): { readonly label: string; readonly line: number };
}

export class ConfigError extends Error {
  constructor(readonly errors: readonly string[]) {
    super(errors.join("\n"));
  }
}

export function formatPath(path: ConfigPath): string {
  const step = (part: string | number): string => {
    if (typeof part === "number") return `[${part}]`;
    return /^[\w…-]+$/.test(part) ? `.${part}` : `[${visible(JSON.stringify(part))}]`;
  };
  return path.map(step).join("").replace(/^\./, "");
}
