import type { OutgoingHttpHeaders } from "node:http";
import type { DescMethod } from "@bufbuild/protobuf";
import { codeToHttpStatus, errorToJsonBytes } from "@connectrpc/connect/protocol-connect";
import { systemClock, within } from "../../util/clock.js";
import { endOfTurn } from "../../util/end-of-turn.js";
import { ARRIVAL_TIMEOUT_MS } from "../limits.js";
import { deadlineError } from "../rpc/errors.js";
import { maxBytesOf } from "../rpc/handlers.js";
import type { FastPathCall } from "./call.js";
import type { CallOptions, FastPathContext } from "./call-context.js";
import type { Answer, Bytes } from "./fast-path.js";
import { beginReply, endReply, FRAME_HEADER_BYTES, frame } from "./grpc.js";

/** Reads one message and answers it. */
export function serveUnary(
  fastPath: { method: DescMethod; answer: Answer },
  call: FastPathCall,
  options: CallOptions,
  context: FastPathContext,
): void {
  const { body } = call;
  const { bufferedBytes } = context.quotas;
  const maxBytes = maxBytesOf(fastPath.method) + (options.form === "grpc" ? FRAME_HEADER_BYTES : 0);
  let chunks: Buffer[] = [];
  let size = 0;
  let arriving = true;
  let slow: NodeJS.Timeout | undefined;
  // Most requests have arrived whole by then, and need no timer. Node watches those of HTTP/1.1 itself.
  if (call.stream) {
    void endOfTurn().then(() => {
      if (arriving) slow = setTimeout(() => call.abort(), ARRIVAL_TIMEOUT_MS);
    });
  }

  function release(): void {
    arriving = false;
    if (slow) clearTimeout(slow);
    bufferedBytes.give(size);
    size = 0;
  }

  function onData(chunk: Buffer): void {
    chunks.push(chunk);
    if (size + chunk.length <= maxBytes && bufferedBytes.take(chunk.length)) size += chunk.length;
    else {
      body.off("data", onData).off("end", onEnd).pause();
      release();
      context.handOver({ chunks, complete: false });
    }
  }

  function onEnd(): void {
    const bytes = chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks, size);
    release();
    if (call.gone()) return;
    try {
      const message = options.form === "grpc" ? unframe(bytes) : bytes;
      const reply =
        message &&
        fastPath.answer(message, { requestId: options.requestId, gone: () => call.gone() || isLate(options) });
      if (reply === undefined) context.handOver({ chunks, complete: true });
      else if (typeof reply === "string") send(call, options, reply);
      else sendLater(call, options, reply).catch(fail);
    } catch (error) {
      fail(error);
    }
    chunks = [];
  }

  function fail(error: unknown): void {
    context.report(error, options.requestId);
    call.abort();
  }

  body.on("data", onData).on("end", onEnd).on("close", release);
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

async function sendLater(call: FastPathCall, options: CallOptions, pending: Promise<Bytes>): Promise<void> {
  const { deadlineMs } = options;
  const reply =
    deadlineMs === undefined ? await pending : await within(systemClock, deadlineMs - performance.now(), pending);
  if (!call.gone()) send(call, options, isLate(options) ? undefined : reply);
}

/** Without a reply: the deadline has passed. */
function send(call: FastPathCall, { form, requestId }: CallOptions, reply: Bytes | undefined): void {
  if (form === "grpc" && call.stream) {
    beginReply(call.stream, requestId);
    if (reply === undefined) endReply(call.stream, "", deadlineError());
    else endReply(call.stream, frame(reply));
    return;
  }
  const error = reply === undefined ? deadlineError() : undefined;
  const body = error ? Buffer.from(errorToJsonBytes(error, undefined)) : Buffer.from(reply ?? "", "latin1");
  const headers: OutgoingHttpHeaders = {
    "content-type": form === "proto" && !error ? "application/proto" : "application/json",
    "content-length": body.length,
  };
  if (requestId !== undefined) headers["x-request-id"] = requestId;
  call.reply(error ? codeToHttpStatus(error.code) : 200, headers, body);
}
