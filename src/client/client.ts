import { type ConnectionOptions, createConnection } from "./connection.js";
import type { Decision } from "./decision.js";
import { checkOptions, checkRange, DEFAULT_TIMEOUT_MS } from "./options.js";
import { encodeRequest, type RequestAttributes } from "./request.js";
import type { Requirement } from "./requirement.js";
import { createVerifyStream } from "./verify-stream.js";

export interface ClientOptions extends ConnectionOptions {
  /** The deadline of a call, reconnects included. Default 5,000. */
  readonly timeoutMs?: number | undefined;
  /** Calls beyond this many unanswered ones are denied `overloaded`. Default 10,000. */
  readonly maxPending?: number | undefined;
}

export interface VerifyOptions extends RequestAttributes {
  readonly timeoutMs?: number | undefined;
}

export interface Client {
  /** Takes any authenticated caller. `token` is bare, or a whole `Authorization` header. */
  verify(token: string | null | undefined): Promise<Decision>;
  /** A failure is a denial. Rejects only for a misspelt or invalid option. */
  verify(token: string | null | undefined, require: Requirement, options?: VerifyOptions): Promise<Decision>;
  /** Denies all pending and later calls. A process can exit without it. */
  close(): void;
}

/** A few hundred milliseconds of work at full speed, or all the calls of a busy backend during a restart. */
const DEFAULT_MAX_PENDING = 10_000;
const VERIFY_OPTIONS = ["http", "devIdentity", "identityOptional", "timeoutMs"];

/** Connects on the first call. Make one for the process. */
export function createClient(options: ClientOptions): Client {
  checkOptions("createClient", options, ["url", "tls", "timeoutMs", "maxPending"]);
  const defaultTimeoutMs = checkRange("timeoutMs", options.timeoutMs ?? DEFAULT_TIMEOUT_MS);
  const connection = createConnection(options);
  const stream = createVerifyStream(connection, checkRange("maxPending", options.maxPending ?? DEFAULT_MAX_PENDING));
  let calls = 0;

  return {
    async verify(token: unknown, ...rest: [] | [Requirement, (VerifyOptions | undefined)?]) {
      // Not a default parameter: an undefined requirement is a look-up that went wrong, and must not let everyone in.
      const [require, given = {}] = rest.length === 0 ? [{}] : rest;
      checkOptions("verify", given, VERIFY_OPTIONS);
      const timeoutMs = checkRange("timeoutMs", given.timeoutMs ?? defaultTimeoutMs);
      const id = (calls++).toString(36);
      const request = encodeRequest(id, token, require, given);
      return request.kind === "encoded" ? stream.ask(id, request.bytes, timeoutMs) : request.denial;
    },
    close() {
      stream.close();
      connection.close();
    },
  };
}
