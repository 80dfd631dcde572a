// What the commands read and print: option values, files, standard input, tables and errors. Whatever a provider or a
// user chose is printed so that a terminal obeys nothing in it. Every error is one line on standard error, in the one
// form that this file gives it.

import { visible } from "../../util/text.js";

export const EXIT_FAILED = 1;
export const EXIT_USAGE = 2;

/** Ends a command with a message on standard error. */
export class CommandError extends Error {
  constructor(
    message: string,
    readonly exitCode: typeof EXIT_FAILED | typeof EXIT_USAGE = EXIT_FAILED,
  ) {
    super(message);
  }
}

export const usageError = (message: string): CommandError => new CommandError(message, EXIT_USAGE);

export function printError(message: string): void {
  process.stderr.write(`keyward: ${visible(message)}\n`);
}
