// The `keyward` program. `program/` declares the commands, their options and their help; `commands/` runs them; `io/`
// reads what the user gave and prints results. This file turns any failure into one form of message and an exit code.

import { CommanderError } from "commander";
import { ConfigError } from "../config/errors.js";
import { StoreError } from "../store/store.js";
import { describeError, errorCode, StartError } from "../util/errors.js";
import { CommandError, EXIT_FAILED, EXIT_USAGE, printError } from "./io/errors.js";
import { createProgram } from "./program/program.js";

/** Prints the failure, and returns the exit code for it. */
function fail(error: unknown): number {
  // The parser has printed its own, or the help that was asked for.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT_USAGE;
  if (error instanceof ConfigError) {
    error.errors.forEach(printError);
    return EXIT_USAGE;
  }
  const expected = error instanceof CommandError || error instanceof StartError || error instanceof StoreError;
  printError(expected ? error.message : `unexpected failure: ${JSON.stringify(describeError(error))}`);
  return error instanceof CommandError ? error.exitCode : EXIT_FAILED;
}

/** Runs one command, and ends the process. A command that has printed its own verdict sets `process.exitCode`. */
export async function main(argv: readonly string[]): Promise<void> {
  process.stdout.on("error", (error) => {
    // The reader of a pipe may leave early, as `head` does. Any other failure loses output, such as a new API key.
    if (errorCode(error) !== "EPIPE")
      process.exitCode = fail(new CommandError(`cannot write the output: ${errorCode(error)}`));
    process.exit();
  });
  // Timers of ours do not hold the process, so something must while a command waits on nothing else.
  setInterval(() => {}, 60_000);
  try {
    await createProgram().parseAsync(argv);
  } catch (error) {
    process.exitCode = fail(error);
  }
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write("", resolve))),
  );
  process.exit();
}
