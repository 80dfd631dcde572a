// One stream (section 5.1) as a `Call`. `Inbox` has its request's body, and `SendQueue` its reply's. A call that
// arrives whole and is answered at once passes through here without a copy, a timer or a promise.

import type { IncomingHttpHeaders } from "node:http";
import { ARRIVAL_TIMEOUT_MS, IDLE_TIMEOUT_MS } from "../../limits.js";
import type { BodyReader, Bytes, Call, Fields } from "../call.js";
import { type ErrorCode, encodeWindowUpdate, MAX_31_BITS } from "./frames.js";
import { Inbox } from "./inbox.js";
import { OVERHEAD_BYTES, STALL_TIMEOUT_MS } from "./limits.js";
import type { Outbox } from "./outbox.js";
import type { RequestHead } from "./request-head.js";
import { SendQueue } from "./send-queue.js";

/** What a stream needs of its connection. */
export interface StreamOwner {
  readonly outbox: Outbox;
  readonly closing: AbortSignal;
  readonly nowMs: number;
  /** Streams that wait for room to send. */
  readonly blocked: ReadonlySet<Stream>;
  /** What all its streams hold. */
  streamBytes: number;
  /** Has `sendNext` called in turn with the others, whenever there may be room. */
  block(stream: Stream): void;
  /** Has `settle` called, before the next bytes are read. */
  settleLater(stream: Stream): void;
  /** With a code, the peer is sent a reset. */
  remove(stream: Stream, code?: ErrorCode): void;
}

/** RFC 9110 section 6.6.1. gRPC has no use for it. */
const withDate = (fields: Fields): Fields => [...fields, "date", new Date().toUTCString()];

export class Stream implements Call {
  readonly isHttp2 = true;
  readonly method: string;
  readonly target: string;
  readonly headers: IncomingHttpHeaders;
  closed = false;
  status: number | undefined;
  trailers: Fields | undefined;
  /** `ending`: the handler has said all, but not all of it has been sent. */
  replyState: "open" | "ending" | "sent" = "open";
  /** The peer's window updates, less what was sent. */
  credit = 0;

  private readonly inbox: Inbox;
  private readonly queue = new SendQueue();
  private readonly headBytes: number;
  private readonly openedAtMs: number;
  private isLongLived = false;
  /** This stream's part of `owner.streamBytes`. */
  private countedBytes = 0;
  private isSettling = false;
  private owesDrain = false;
  private drainListener: (() => void) | undefined;
  private closeListeners: (() => void)[] | undefined;

  constructor(
    readonly id: number,
    head: RequestHead,
    private readonly owner: StreamOwner,
  ) {
    this.method = head.method;
    this.target = head.target;
    this.headers = head.headers;
    this.headBytes = head.size + OVERHEAD_BYTES;
    this.inbox = new Inbox(head.contentLength);
    this.openedAtMs = owner.nowMs;
    this.count();
  }

  get closing(): AbortSignal {
    return this.owner.closing;
  }

  read(reader: BodyReader): void {
    this.inbox.reader = reader;
    this.resume();
  }

  pause(): void {
    this.inbox.paused = true;
  }

  resume(): void {
    this.inbox.paused = false;
    if (this.inbox.hasNews) this.settleLater();
  }

  expectStream(): void {
    this.isLongLived = true;
  }

  reply(status: number, fields: Fields, body: Bytes, trailers?: Fields): void {
    if (this.closed) return;
    const isEmpty = (body === "" || this.method === "HEAD") && !trailers;
    this.discardRequest();
    this.sendHead(status, trailers ? fields : withDate(fields), isEmpty);
    if (isEmpty) this.onReplySent();
    else {
      this.enqueue(body);
      this.end(trailers);
    }
  }

  begin(status: number, fields: Fields): void {
    if (!this.closed) this.sendHead(status, withDate(fields), false);
  }

  write(bytes: Bytes): void {
    if (this.closed || this.replyState !== "open") return;
    this.enqueue(bytes);
    this.send();
  }

  end(trailers?: Fields): void {
    if (this.closed || this.replyState !== "open") return;
    this.discardRequest();
    this.replyState = "ending";
    this.trailers = trailers;
    this.send();
  }

  reset(cause: "cancelled" | "failed"): void {
    this.close(cause === "failed" ? "INTERNAL_ERROR" : "CANCEL");
  }

  unsent(): number {
    return this.queue.length;
  }

  onDrain(listener: () => void): void {
    this.drainListener = listener;
  }

  onClose(listener: () => void): void {
    if (this.closed) listener();
    else this.closeListeners = [...(this.closeListeners ?? []), listener];
  }

  // The rest is for the connection.

  get requestEnded(): boolean {
    return this.inbox.hasEnded;
  }

  /** Section 6.9.1. */
  get hasTooLargeWindow(): boolean {
    return this.owner.outbox.streamWindow + this.credit > MAX_31_BITS;
  }

  /** Whether it has something to send, and so keeps its turn. */
  get isSending(): boolean {
    return !this.closed && (this.queue.length > 0 || this.replyState === "ending");
  }

  get isSlowToArrive(): boolean {
    return !this.requestEnded && !this.isLongLived && this.owner.nowMs - this.openedAtMs > ARRIVAL_TIMEOUT_MS;
  }

  /** A client may hold up a reply that goes on, as it may leave a stream idle. */
  get isStalled(): boolean {
    const limitMs = this.replyState === "open" ? IDLE_TIMEOUT_MS : STALL_TIMEOUT_MS;
    return this.queue.length > 0 && this.owner.nowMs - this.queue.movedAtMs > limitMs;
  }

  /** Takes a piece of the request, as `Inbox.push` does. Pieces wait for the end of the read, unless one is the last. */
  receive(data: Buffer, windowBytes: number, last: boolean): ErrorCode | undefined {
    const error = this.inbox.push(data, windowBytes, last);
    if (error) return error;
    if (last && this.replyState === "sent") this.close();
    else if (last) this.inbox.deliver();
    if (!this.closed) this.settleLater();
    return undefined;
  }

  /** Does what was put off until the end of a read, so that no listener is called from inside itself. */
  settle(): void {
    this.isSettling = false;
    this.inbox.deliver();
    if (this.closed) return;
    this.inbox.keep();
    this.count();
    this.grant(this.inbox.reopenWindow());
    if (!this.owesDrain || this.queue.length > 0) return;
    this.owesDrain = false;
    this.drainListener?.();
  }

  /** Sends one frame of the queue, or the end of the reply. False if there was nothing to send, or no room. */
  sendNext(): boolean {
    const { queue, id, trailers, owner } = this;
    const room = owner.outbox.room(this.credit);
    if (!this.isSending || (queue.length > 0 && room <= 0)) return false;
    if (queue.length === 0 && trailers) {
      owner.outbox.addHeaders(id, undefined, trailers, true);
      this.onReplySent();
      return true;
    }
    const data = queue.length > 0 ? queue.take(room, owner.nowMs) : "";
    const last = queue.length === 0 && this.replyState === "ending" && !trailers;
    owner.outbox.addData(id, data, last, queue.wasCutShort);
    this.credit -= data.length;
    this.count();
    if (last) this.onReplySent();
    else if (this.owesDrain && queue.length === 0) this.settleLater();
    return true;
  }

  /** With a code, the peer is sent a reset. */
  close(code?: ErrorCode): void {
    if (this.closed) return;
    this.closed = true;
    // Whoever still waits with this call must not keep its data.
    this.queue.clear();
    this.inbox.discard();
    this.count();
    this.owner.remove(this, code);
    if (this.closeListeners) for (const listener of this.closeListeners) listener();
  }

  /** A stream's requests may lawfully fill its window while they wait their turn. The quota of streams bounds those. */
  private count(): void {
    const bytes = this.closed
      ? 0
      : this.headBytes + this.queue.heldBytes + (this.isLongLived ? 0 : this.inbox.heldBytes);
    this.owner.streamBytes += bytes - this.countedBytes;
    this.countedBytes = bytes;
  }

  private settleLater(): void {
    if (!this.isSettling) this.owner.settleLater(this);
    this.isSettling = true;
  }

  private grant(windowBytes: number): void {
    if (windowBytes > 0) this.owner.outbox.add(encodeWindowUpdate(this.id, windowBytes));
  }

  /** The last window update goes before the reply's end: nginx fails its next call on one that comes after. */
  private discardRequest(): void {
    this.grant(this.inbox.discard());
  }

  private sendHead(status: number, fields: Fields, endsStream: boolean): void {
    if (this.status !== undefined) throw new Error("the reply has begun already");
    this.owner.outbox.addHeaders(this.id, status, fields, endsStream);
    this.status = status;
  }

  private enqueue(bytes: Bytes): void {
    if (bytes !== "" && this.method !== "HEAD") this.queue.push(bytes, this.owner.nowMs);
  }

  /** Data does not overtake streams that wait, or new replies could take all of the connection's window for ever. */
  private send(): void {
    if (this.owner.blocked.size === 0 || this.queue.length === 0) while (this.sendNext());
    if (!this.isSending) return;
    this.owesDrain = true;
    this.count();
    this.owner.block(this);
  }

  private onReplySent(): void {
    this.replyState = "sent";
    if (this.requestEnded) this.close();
    // Section 8.1. Other requests may finish, since some clients drop a reply that comes with a reset.
    else if (this.isLongLived) this.close("NO_ERROR");
  }
}
