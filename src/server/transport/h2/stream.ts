// One stream (RFC 9113 section 5.1) as a `Call`, with its flow control in both directions (section 6.9). A call that
// arrives whole and is answered at once passes through here without a copy, a timer or a promise.

import type { IncomingHttpHeaders } from "node:http";
import { ARRIVAL_TIMEOUT_MS, IDLE_TIMEOUT_MS, STREAM_WINDOW_BYTES } from "../../limits.js";
import { type BodyReader, type Bytes, type Call, type Fields, NO_BYTES } from "../call.js";
import { type ErrorCode, encodeWindowUpdate, MAX_31_BITS } from "./frames.js";
import { MIN_PROGRESS_BYTES, OVERHEAD_BYTES, STALL_TIMEOUT_MS } from "./limits.js";
import type { Outbox } from "./outbox.js";
import type { RequestHead } from "./request-head.js";

/** What a stream needs of its connection. */
export interface StreamOwner {
  readonly outbox: Outbox;
  readonly closing: AbortSignal;
  readonly nowMs: number;
  /** Streams with data that the windows have no room for, in the order of their turns. */
  readonly blocked: Set<Stream>;
  /** Of all its streams. */
  streamBytes: number;
  /** Has `settle` called, before the next bytes are read. */
  settleLater(stream: Stream): void;
  /** With a code, the peer is sent a reset. */
  remove(stream: Stream, code?: ErrorCode): void;
}

/** RFC 9110 section 6.6.1. gRPC has no use for it. */
const withDate = (fields: Fields): Fields => [...fields, "date", new Date().toUTCString()];

/** One buffer of just these bytes. A slice would keep all of the read that it came in. */
function copyOf(chunks: readonly Buffer[]): Buffer {
  const copy = Buffer.allocUnsafeSlow(chunks.reduce((size, chunk) => size + chunk.length, 0));
  chunks.reduce((at, chunk) => at + chunk.copy(copy, at), 0);
  return copy;
}

export class Stream implements Call {
  readonly isHttp2 = true;
  readonly method: string;
  readonly target: string;
  readonly headers: IncomingHttpHeaders;
  closed = false;
  status: number | undefined;
  trailers: Fields | undefined;
  /** The peer has sent all of the request. */
  requestEnded = false;

  private readonly openedAtMs: number;
  private isLongLived = false;
  private heldBytes = 0;
  private closeListeners: (() => void)[] | undefined;
  private settling = false;

  private reader: BodyReader | undefined;
  private paused = false;
  private lastDelivered = false;
  /** Not yet delivered. The first `copied` of them have buffers of their own, and count as `inboxBytes`. */
  private inbox: Buffer[] = [];
  private copied = 0;
  private inboxBytes = 0;
  private receiveWindow = STREAM_WINDOW_BYTES;
  /** What `content-length` has yet to see. */
  private bodyLeft: number | undefined;

  /** The reply's data that has not been sent, from `offset` in the first piece. */
  private readonly queue: Bytes[] = [];
  private offset = 0;
  private queuedBytes = 0;
  /** The peer's window updates, less what was sent. */
  private credit = 0;
  private replyState: "open" | "ending" | "sent" = "open";
  private drainListener: (() => void) | undefined;
  private owesDrain = false;
  /** Since when the queue has been waiting, and what has left it since. */
  private waitingSinceMs = 0;
  private progressBytes = 0;

  constructor(
    readonly id: number,
    head: RequestHead,
    private readonly owner: StreamOwner,
  ) {
    this.method = head.method;
    this.target = head.target;
    this.headers = head.headers;
    this.bodyLeft = head.contentLength;
    this.openedAtMs = owner.nowMs;
    this.hold(head.size + OVERHEAD_BYTES);
  }

  get closing(): AbortSignal {
    return this.owner.closing;
  }

  read(reader: BodyReader): void {
    this.reader = reader;
    this.resume();
  }

  pause(): void {
    this.paused = true;
  }

  resume(): void {
    this.paused = false;
    if (this.inbox.length > 0 || this.requestEnded) this.settleLater();
  }

  expectStream(): void {
    this.isLongLived = true;
  }

  reply(status: number, fields: Fields, body: Bytes, trailers?: Fields): void {
    const isEmpty = (body === "" || this.method === "HEAD") && !trailers;
    if (!this.sendHead(status, trailers ? fields : withDate(fields), isEmpty)) return;
    if (isEmpty) this.onReplySent();
    else {
      this.enqueue(body);
      this.end(trailers);
    }
  }

  begin(status: number, fields: Fields): void {
    this.sendHead(status, withDate(fields), false);
  }

  write(bytes: Bytes): void {
    if (this.closed || this.replyState !== "open") return;
    this.enqueue(bytes);
    this.sendAll();
  }

  end(trailers?: Fields): void {
    if (this.closed || this.replyState !== "open") return;
    this.replyState = "ending";
    this.trailers = trailers;
    this.sendAll();
  }

  reset(cause: "cancelled" | "failed"): void {
    this.close(cause === "failed" ? "INTERNAL_ERROR" : "CANCEL");
  }

  unsent(): number {
    return this.queuedBytes;
  }

  onDrain(listener: () => void): void {
    this.drainListener = listener;
  }

  onClose(listener: () => void): void {
    if (this.closed) listener();
    else this.closeListeners = [...(this.closeListeners ?? []), listener];
  }

  // The rest is for the connection.

  /** Takes a piece of the request; `windowBytes` includes its padding. Returns the error that it is, if any. */
  receive(data: Buffer, windowBytes: number, last: boolean): ErrorCode | undefined {
    // Section 5.1, half-closed (remote).
    if (this.requestEnded) return "STREAM_CLOSED";
    this.receiveWindow -= windowBytes;
    if (this.receiveWindow < 0) return "FLOW_CONTROL_ERROR";
    if (this.bodyLeft !== undefined) {
      // Section 8.1.1.
      this.bodyLeft -= data.length;
      if (last ? this.bodyLeft !== 0 : this.bodyLeft < 0) return "PROTOCOL_ERROR";
    }
    this.requestEnded = last;
    if (last && this.replyState === "sent") this.close();
    else if (last && this.reader && !this.paused && this.copied === 0) {
      // All that is undelivered came in this read, which is how nearly every unary call arrives.
      const { inbox } = this;
      if (data.length > 0 && inbox.length > 0) inbox.push(data);
      this.lastDelivered = true;
      this.reader(inbox.length > 1 ? Buffer.concat(inbox) : (inbox[0] ?? data), true);
      inbox.length = 0;
    } else {
      if (data.length > 0) this.inbox.push(data);
      if (windowBytes > 0 || this.reader) this.settleLater();
    }
    return undefined;
  }

  /** Sections 6.9 and 6.9.1. Zero is what a new setting adds. */
  widenWindow(increment: number): ErrorCode | undefined {
    this.credit += increment;
    return this.owner.outbox.streamWindow + this.credit > MAX_31_BITS ? "FLOW_CONTROL_ERROR" : undefined;
  }

  /** Does what was put off until the end of a read, so that no listener is called from inside itself. */
  settle(): void {
    this.settling = false;
    if (this.closed) return;
    // The rest of a request that has been answered is discarded.
    if (this.replyState !== "open") this.takeInbox();
    else this.deliver();
    // The peer may send again as much as has been taken.
    const taken = STREAM_WINDOW_BYTES - this.receiveWindow;
    if (!this.closed && !this.requestEnded && this.inbox.length === 0 && taken >= STREAM_WINDOW_BYTES / 2) {
      this.owner.outbox.add(encodeWindowUpdate(this.id, taken));
      this.receiveWindow = STREAM_WINDOW_BYTES;
    }
    if (this.owesDrain && this.queuedBytes === 0 && !this.closed) {
      this.owesDrain = false;
      this.drainListener?.();
    }
  }

  /** Sends one frame of the queue, or the end of the reply. False if there was nothing to send, or no room. */
  sendNext(): boolean {
    const { queue, offset, id, trailers } = this;
    const { outbox } = this.owner;
    const piece = queue[0];
    if (piece === undefined) {
      if (this.replyState !== "ending" || this.closed) return false;
      if (trailers) outbox.addHeaders(id, undefined, trailers, true);
      else outbox.addData(id, "", true, false);
      this.onReplySent();
      return true;
    }
    const size = Math.min(piece.length - offset, outbox.room(this.credit));
    if (size <= 0) return false;
    const cutShort = offset + size < piece.length;
    const last = !cutShort && queue.length === 1 && this.replyState === "ending" && !trailers;
    outbox.addData(id, size === piece.length ? piece : piece.slice(offset, offset + size), last, cutShort);
    this.credit -= size;
    this.queuedBytes -= size;
    this.offset = cutShort ? offset + size : 0;
    this.progressBytes += size;
    if (this.progressBytes >= MIN_PROGRESS_BYTES) this.restartWait();
    if (!cutShort) this.hold(-(queue.shift() as Bytes).length - OVERHEAD_BYTES);
    if (last) this.onReplySent();
    else if (this.owesDrain && queue.length === 0) this.settleLater();
    return true;
  }

  /** Whether the stream has something to send, and so keeps its turn. */
  get isSending(): boolean {
    return !this.closed && (this.queue.length > 0 || this.replyState === "ending");
  }

  get isSlowToArrive(): boolean {
    return !this.requestEnded && !this.isLongLived && this.owner.nowMs - this.openedAtMs > ARRIVAL_TIMEOUT_MS;
  }

  /** A client may hold up a reply that goes on, as it may leave a stream idle. */
  get isStalled(): boolean {
    const limitMs = this.replyState === "open" ? IDLE_TIMEOUT_MS : STALL_TIMEOUT_MS;
    return this.queue.length > 0 && this.owner.nowMs - this.waitingSinceMs > limitMs;
  }

  /** With a code, the peer is sent a reset. */
  close(code?: ErrorCode): void {
    if (this.closed) return;
    this.closed = true;
    this.hold(-this.heldBytes);
    // Whoever still waits with this call must not keep its data.
    if (this.queue.length > 0) this.queue.length = 0;
    if (this.inbox.length > 0) this.inbox = [];
    this.owner.remove(this, code);
    if (this.closeListeners) for (const listener of this.closeListeners) listener();
  }

  private hold(bytes: number): void {
    this.heldBytes += bytes;
    this.owner.streamBytes += bytes;
  }

  private settleLater(): void {
    if (!this.settling) this.owner.settleLater(this);
    this.settling = true;
  }

  /** Gives the reader what has come. What it cannot take yet is kept as one copy for each read. */
  private deliver(): void {
    if (this.inbox.length > this.copied) {
      const copy = copyOf(this.inbox.splice(this.copied));
      this.copied = this.inbox.push(copy);
      this.inboxBytes += copy.length + OVERHEAD_BYTES;
      this.hold(copy.length + OVERHEAD_BYTES);
    }
    if (!this.reader || this.paused || this.lastDelivered) return;
    const chunks = this.takeInbox();
    this.lastDelivered = this.requestEnded;
    if (chunks.length > 0 || this.lastDelivered)
      this.reader(chunks.length > 1 ? copyOf(chunks) : (chunks[0] ?? NO_BYTES), this.lastDelivered);
  }

  private takeInbox(): Buffer[] {
    const { inbox } = this;
    this.hold(-this.inboxBytes);
    this.inbox = [];
    this.copied = 0;
    this.inboxBytes = 0;
    return inbox;
  }

  private sendHead(status: number, fields: Fields, endsStream: boolean): boolean {
    if (this.closed) return false;
    if (this.status !== undefined) throw new Error("the reply has begun already");
    this.owner.outbox.addHeaders(this.id, status, fields, endsStream);
    this.status = status;
    return true;
  }

  private enqueue(bytes: Bytes): void {
    if (bytes === "" || this.method === "HEAD") return;
    if (this.queue.push(bytes) === 1) this.restartWait();
    this.queuedBytes += bytes.length;
    this.hold(bytes.length + OVERHEAD_BYTES);
  }

  private restartWait(): void {
    this.waitingSinceMs = this.owner.nowMs;
    this.progressBytes = 0;
  }

  private sendAll(): void {
    while (this.sendNext());
    if (!this.isSending) return;
    this.owesDrain = true;
    this.owner.blocked.add(this);
  }

  private onReplySent(): void {
    this.replyState = "sent";
    if (this.requestEnded) this.close();
    // Section 8.1. Other requests may finish, since some clients drop a reply that comes with a reset.
    else if (this.isLongLived) this.close("NO_ERROR");
    else this.settleLater();
  }
}
