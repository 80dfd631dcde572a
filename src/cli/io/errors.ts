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
