import type { Command } from "commander";

/** Adds the options of `ConfigOptions`. */
export function withConfig(command: Command): Command {
  return command
    .option("-c, --config <file>", "YAML or JSON; without it, the environment sets up one issuer")
    .option("--env-file <file>", "read variables from this file; those of the environment win");
}
