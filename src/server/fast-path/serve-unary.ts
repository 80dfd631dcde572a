import type { DescMethod } from "@bufbuild/protobuf";
import { codeToHttpStatus, errorToJsonBytes } from "@connectrpc/connect/protocol-connect";
import { ByteCollector } from "../../util/byte-collector.js";
import { systemClock, within } from "../../util/clock.js";
import { deadlineError } from "../rpc/errors.js";
import { maxBytesOf } from "../rpc/handlers.js";
import { type Bytes, type Call, NO_BYTES } from "../transport/call.js";
import type { CallOptions, FastPathContext } from "./call-context.js";
import type { Answer } from "./fast-path.js";
import { FRAME_HEADER_BYTES, frame, headersFor, trailersFor } from "./grpc.js";

/** Reads one message and answers it. */
export function serveUnary(
  method: DescMethod,
  answer: Answer,
  call: Call,
  options: CallOptions,
  context: FastPathContext,
): void {
  const { bufferedBytes } = context.quotas;
  const maxBytes = maxBytesOf(method) + (options.form === "grpc" ? FRAME_HEADER_BYTES : 0);
  /** Only for a request that comes in pieces. Its bytes count against the quota. */
  let earlier: ByteCollector | undefined;

  /** Gives the quota back. Returns all of the request so far. */
  function release(latest: Buffer): Buffer {
    if (!earlier) return latest;
    bufferedBytes.give(earlier.length);
    earlier.push(latest);
    return earlier.take();
  }

  call.read((chunk, last) => {
    const fits = (earlier?.length ?? 0) + chunk.length <= maxBytes;
    if (fits && last) onMessage(answer, release(chunk), call, options, context);
    else if (fits && bufferedBytes.take(chunk.length)) {
      const isFirst = !earlier;
      earlier ??= new ByteCollector();
      earlier.push(chunk);
      if (isFirst) call.onClose(() => release(NO_BYTES));
    } else {
      // Connect reads on from here. This reader must see no more, or it would take the rest for a whole request.
      call.pause();
      context.handOver(call, { bytes: release(chunk), complete: last });
    }
  });
}

function onMessage(answer: Answer, bytes: Buffer, call: Call, options: CallOptions, context: FastPathContext): void {
  const { requestId } = options;
  try {
    const message = options.form === "grpc" ? unframe(bytes) : bytes;
    const reply = message && answer(message, { requestId, gone: () => call.closed || isLate(options) });
    // A copy, since Connect may wait, and a slice would keep the whole of the socket's read meanwhile.
    if (reply === undefined) context.handOver(call, { bytes: Buffer.from(bytes), complete: true });
    else if (typeof reply === "string") send(call, options, reply);
    else sendLater(call, options, reply).catch((error) => fail(call, error, options, context));
  } catch (error) {
    fail(call, error, options, context);
  }
}

function fail(call: Call, error: unknown, { requestId }: CallOptions, context: FastPathContext): void {
  context.report(error, requestId);
  call.reset("cancelled");
}

/** Undefined unless the bytes are exactly one uncompressed frame. */
function unframe(bytes: Buffer): Buffer | undefined {
  const whole =
    bytes.length >= FRAME_HEADER_BYTES && bytes[0] === 0 && bytes.readUInt32BE(1) === bytes.length - FRAME_HEADER_BYTES;
  return whole ? bytes.subarray(FRAME_HEADER_BYTES) : undefined;
}

function isLate({ deadlineMs }: CallOptions): boolean {
  return deadlineMs !== undefined && performance.now() >= deadlineMs;
}

async function sendLater(call: Call, options: CallOptions, pending: Promise<Bytes>): Promise<void> {
  const { deadlineMs } = options;
  const reply =
    deadlineMs === undefined ? await pending : await within(systemClock, deadlineMs - performance.now(), pending);
  if (!call.closed) send(call, options, isLate(options) ? undefined : reply);
}

/** Without a reply: the deadline has passed. */
function send(call: Call, { form, requestId }: CallOptions, reply: Bytes | undefined): void {
  const error = reply === undefined ? deadlineError() : undefined;
  if (form === "grpc") {
    call.reply(200, headersFor(requestId), reply === undefined ? "" : frame(reply), trailersFor(error));
    return;
  }
  const body = error ? Buffer.from(errorToJsonBytes(error, undefined)).toString("latin1") : (reply ?? "");
  const type = form === "proto" && !error ? "application/proto" : "application/json";
  const fields = ["content-type", type, "content-length", `${body.length}`];
  if (requestId !== undefined) fields.push("x-request-id", requestId);
  call.reply(error ? codeToHttpStatus(error.code) : 200, fields, body);
}
