// The `keyward` program. `program/` declares the commands, their options and their help; `commands/` runs them; `io/`
// reads what the user gave and prints results. This file turns any failure into one form of message and an exit code.

import { Command, CommanderError } from "commander";
import { ConfigError } from "../config/errors.js";
import { StoreError } from "../store/store.js";
import { describeError, errorCode, StartError } from "../util/errors.js";
import { VERSION } from "../util/version.js";
import { CommandError, EXIT_FAILED, EXIT_USAGE } from "./io/errors.js";
import { addDiagnosisCommands } from "./program/diagnostics.js";
import { withConfig } from "./program/options.js";
import { addClientCommands } from "./program/remote.js";
import { addStoreCommands } from "./program/store.js";

/** Each command loads its code only when it runs. */
function createProgram(): Command {
  const program = new Command("keyward").description("A JWT authorization service").version(VERSION).exitOverride();
  withConfig(program.command("serve").description("run the service")).action(async (options) =>
    (await import("./commands/serve.js")).serve(options),
  );
  program
    .command("dev")
    .description("run on loopback with a throwaway issuer, and print calls to try")
    .option("--listen <address>", "HOST:PORT on loopback (default: 127.0.0.1:8080, or a free port)")
    .action(async (options) => (await import("./commands/dev.js")).dev(options));
  addDiagnosisCommands(program);
  addClientCommands(program);
  addStoreCommands(program);
  return program;
}

function exitCodeFor(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT_USAGE;
  if (error instanceof ConfigError) {
    process.stderr.write(`${error.message}\n`);
    return EXIT_USAGE;
  }
  const told = error instanceof CommandError || error instanceof StartError || error instanceof StoreError;
  process.stderr.write(
    `keyward: ${told ? error.message : `unexpected failure: ${JSON.stringify(describeError(error))}`}\n`,
  );
  return error instanceof CommandError ? error.exitCode : EXIT_FAILED;
}

/** Runs one command, and ends the process. A command that has printed its own verdict sets `process.exitCode`. */
export async function main(argv: readonly string[]): Promise<void> {
  process.stdout.on("error", (error) => {
    // The reader of a pipe may leave early, as `head` does. Any other failure loses output, such as a new API key.
    if (errorCode(error) !== "EPIPE")
      process.exitCode = exitCodeFor(new CommandError(`cannot write the output: ${errorCode(error)}`));
    process.exit();
  });
  // Timers of ours do not hold the process, so something must while a command waits on nothing else.
  setInterval(() => {}, 60_000);
  try {
    await createProgram().parseAsync(argv);
  } catch (error) {
    process.exitCode = exitCodeFor(error);
  }
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write("", resolve))),
  );
  process.exit();
}
