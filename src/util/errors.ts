/** The `code` of a Node or library error, looking through its causes. Unlike a message, it never quotes input. */
export function errorCode(error: unknown): string {
  for (let cause = error, depth = 0; cause instanceof Error && depth < 5; cause = cause.cause, depth++) {
    if ("code" in cause && typeof cause.code === "string") return cause.code;
  }
  return error instanceof Error ? error.name : "unknown error";
}

/** What may be logged of an unexpected error: its kind and where it arose, without the message, which may quote input. */
export function describeError(error: unknown): { error: string; stack: string[] } {
  const lines = error instanceof Error ? (error.stack ?? "").replace(error.message, "").split("\n") : [];
  return {
    error: errorCode(error),
    stack: lines.filter((line) => line.startsWith("    at ")).map((line) => line.trim()),
  };
}

/** The service cannot start, for a cause that the message tells the operator. */
export class StartError extends Error {}
