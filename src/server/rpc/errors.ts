import { Code, ConnectError } from "@connectrpc/connect";
import { ServiceError, type ServiceErrorCode } from "../../service/errors.js";
import { StoreError, StoreUnavailableError } from "../../store/store.js";
import type { Logger } from "../../telemetry/log.js";
import { describeError } from "../../util/errors.js";
import { DisconnectError } from "../http/body.js";

const CODES: Record<ServiceErrorCode, Code> = {
  invalid_argument: Code.InvalidArgument,
  not_found: Code.NotFound,
  failed_precondition: Code.FailedPrecondition,
  resource_exhausted: Code.ResourceExhausted,
  unavailable: Code.Unavailable,
  unauthenticated: Code.Unauthenticated,
  permission_denied: Code.PermissionDenied,
};

/** Only errors that were written for the caller keep their text. Any other is a bug of ours, and is logged. */
export function toConnectError(error: unknown, log: Logger): ConnectError {
  if (error instanceof ConnectError) return error;
  if (error instanceof ServiceError) return new ConnectError(error.message, CODES[error.code]);
  if (error instanceof StoreError)
    return new ConnectError(error.message, error instanceof StoreUnavailableError ? Code.Unavailable : Code.Internal);
  const { code } = ConnectError.from(error);
  if (code === Code.Canceled || isDisconnect(error)) return new ConnectError("the call was cancelled", Code.Canceled);
  log.error({ event: "fault", ...describeError(error) }, "a call failed unexpectedly");
  return new ConnectError("internal error", Code.Internal);
}

export function isDisconnect(error: unknown): boolean {
  return (
    error instanceof DisconnectError ||
    /^(ECONNRESET|EPIPE|ERR_STREAM_|ERR_HTTP2_(STREAM|SESSION|INVALID_STREAM))/.test(describeError(error).error)
  );
}

export const closingError = (): ConnectError =>
  new ConnectError("the connection is closing, so reconnect", Code.Unavailable);
export const idleError = (): ConnectError => new ConnectError("the stream was idle for too long", Code.Unavailable);
export const tooMany = (what: string): ConnectError => new ConnectError(`too many ${what}`, Code.ResourceExhausted);
export const deadlineError = (): ConnectError => new ConnectError("the operation timed out", Code.DeadlineExceeded);
