import type { Quotas } from "../limits.js";
import type { ReadAhead } from "../rpc/adapter.js";
import type { Call } from "../transport/call.js";

/** What the listener gives the fast path. */
export interface FastPathContext {
  readonly quotas: Quotas;
  /** Gives the request to Connect. */
  handOver(call: Call, readAhead?: ReadAhead): void;
  report(error: unknown, requestId?: string): void;
}

export type Form = "grpc" | "proto" | "json";

/** What the headers of a plain request say. */
export interface CallOptions {
  readonly form: Form;
  readonly requestId: string | undefined;
  /** On the scale of `performance.now()`. */
  readonly deadlineMs: number | undefined;
}
