import { randomUUID } from "node:crypto";
import { AUDIT_PERIOD_MS } from "../telemetry/decision-telemetry.js";
import type { Logs } from "../telemetry/log.js";
import { type Clock, every } from "../util/clock.js";

export interface AdminCall {
  readonly rpc: string;
  readonly requestId: string;
  /** Undefined for a caller that failed authentication. */
  readonly actor: string | undefined;
  /** `ok`, or the error's code. */
  readonly result: string;
  /** What the call was about. A jti or subject only as its hash. */
  readonly about?: Readonly<Record<string, string>> | undefined;
}

export interface AdminAudit {
  record(call: AdminCall): void;
  close(): void;
}

/** Anybody can be refused, so past this many lines in a period, refused calls are only counted. */
export const MAX_REFUSED_LINES = 20;

export function createAdminAudit({ audit }: Logs, clock: Clock): AdminAudit {
  let refused = 0;
  function flush(): void {
    const count = refused - MAX_REFUSED_LINES;
    if (count > 0)
      audit.warn({ event: "admin_refusals", "x-request-id": randomUUID(), count }, "further admin calls were refused");
    refused = 0;
  }
  const stop = every(clock, AUDIT_PERIOD_MS, flush);
  return {
    record({ rpc, requestId, actor, result, about }) {
      if (actor === undefined && ++refused > MAX_REFUSED_LINES) return;
      audit.info({ event: "admin_call", "x-request-id": requestId, rpc, actor, result, ...about }, "admin call");
    },
    close() {
      stop();
      flush();
    },
  };
}
