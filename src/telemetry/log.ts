// Logs, the audit trail, metrics and traces. None of them ever holds a token or a claim: where a line must refer to a
// subject or to a token's kid, it has the hash from `logHash`. This file opens the logs; the others record decisions
// and key refreshes.

import { createHash } from "node:crypto";
import { destination, type Logger, pino, stdTimeFunctions } from "pino";
import type { OtlpProtocol } from "../config/tracing.js";
import { describeError } from "../util/errors.js";
import type { Tracing } from "./tracing.js";

export type { Logger };

export interface Logs {
  readonly log: Logger;
  /** The audit trail: lines with `"audit": true`. The log level does not silence it. */
  readonly audit: Logger;
  /** Absent when tracing is off. */
  readonly tracing?: Tracing;
}

/** Lines that could not be written are kept up to this size, and then dropped. */
const MAX_UNWRITTEN_BYTES = 1024 * 1024;

/** The logs of a serving process, with traces if a protocol is given. An uncaught error is logged there, and ends it. */
export async function openLogs(level: string, otlp: OtlpProtocol | undefined): Promise<Logs> {
  const logs = createLogs(level);
  // After an uncaught error the state is unknown; but Node's own report might quote a token.
  process.on("uncaughtException", (error) => {
    logs.log.fatal({ event: "crash", ...describeError(error) }, "uncaught error");
    process.exit(1);
  });
  return otlp ? { ...logs, tracing: await (await import("./tracing.js")).startTracing(otlp, logs.log) } : logs;
}

/** JSON lines on a file descriptor, written at once so that none is lost in a crash. */
export function createLogs(level: string, fd = 1): Logs {
  const output = destination({ fd, sync: true, maxLength: MAX_UNWRITTEN_BYTES });
  // A closed pipe or a full disk must not stop decisions.
  output.on("error", () => {});
  const log = pino(
    {
      level,
      base: { pid: process.pid },
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    output,
  );
  return { log, audit: log.child({ audit: true }, { level: "info" }) };
}

/** How a kid from a token, a jti or a subject appears in logs: enough to match it, not to read it. */
export function logHash(text: string): string {
  return createHash("sha256").update(text).digest("hex").slice(0, 16);
}
