// Keyward's own HTTP/2 server (RFC 9113), without push or priorities. This file is one connection, as a state machine
// without I/O: `receive` takes the peer's bytes, `tick` the passing of time, and `takeOutput` gives the bytes to send.
// `transport.ts` joins it to a socket. Sections that are named in this folder without an RFC are those of RFC 9113.

import { setMaxListeners } from "node:events";
import {
  ARRIVAL_TIMEOUT_MS,
  CONNECTION_WINDOW_BYTES,
  IDLE_TIMEOUT_MS,
  MAX_CALLS_PER_CONNECTION,
  MAX_HEADER_BYTES,
  MAX_SESSION_MEGABYTES,
  STREAM_WINDOW_BYTES,
} from "../../limits.js";
import { type Bytes, type CallHandler, NO_BYTES } from "../call.js";
import { FieldBlockReader } from "./field-block.js";
import {
  ConnectionError,
  type ErrorCode,
  encodeFrame,
  encodeGoAway,
  encodeReset,
  encodeSettings,
  encodeWindowUpdate,
  Flag,
  type Frame,
  FrameReader,
  MAX_31_BITS,
  Setting,
  Type,
} from "./frames.js";
import type { Field } from "./hpack.js";
import { Budget, Cost, MAX_REMEMBERED_RESETS, MAX_UNSENT_FRAMES } from "./limits.js";
import { DEFAULT_WINDOW_BYTES, Outbox } from "./outbox.js";
import { areTrailers, type RequestHead, readRequestHead } from "./request-head.js";
import { Stream, type StreamOwner } from "./stream.js";

export interface ConnectionEvents {
  readonly onCall: CallHandler;
  /** There is work for `settle` or `takeOutput`, or `heldBytes` has grown. Both must then be called soon. */
  onWork(): void;
  /** The connection has ended for this: a `ConnectionError` of the peer's making, or a bug of ours. */
  onError(error: unknown): void;
}

/** Section 3.4. */
const GREETING =
  encodeSettings([
    [Setting.MAX_CONCURRENT_STREAMS, MAX_CALLS_PER_CONNECTION],
    [Setting.INITIAL_WINDOW_SIZE, STREAM_WINDOW_BYTES],
    [Setting.MAX_HEADER_LIST_SIZE, MAX_HEADER_BYTES],
  ]) + encodeWindowUpdate(0, CONNECTION_WINDOW_BYTES - DEFAULT_WINDOW_BYTES);

const GOAWAY_PING = "farewell";
/** How long the last GOAWAY waits for the answer to that ping. */
const GOAWAY_PING_MS = 2000;

const protocolError = (message: string): ConnectionError => new ConnectionError("PROTOCOL_ERROR", message);
const excess = (message: string): ConnectionError => new ConnectionError("ENHANCE_YOUR_CALM", message);

export class Connection implements StreamOwner {
  /** The sum of the ticks. A timeout is therefore up to one tick late, and a pause of this process does not count. */
  nowMs = 0;
  streamBytes = 0;
  readonly blocked = new Set<Stream>();
  readonly outbox: Outbox;
  readonly closing: AbortSignal;

  /** `warned`: the first GOAWAY is out. `closing`: the second is, and no stream is taken. `ended`: none is left. */
  private state: "open" | "warned" | "closing" | "ended" = "open";
  private readonly closer = new AbortController();
  private readonly budget = new Budget();
  private readonly reader = new FrameReader((frame) => this.onFrame(frame));
  private readonly blocks = new FieldBlockReader((id, fields, last) => this.onFields(id, fields, last));
  private readonly streams = new Map<number, Stream>();
  /** Streams that we reset, with the data that may still be on its way to each. */
  private readonly resets = new Map<number, number>();
  private unsettled: Stream[] = [];
  private hasGreeted = false;
  private hasSettings = false;
  /** The highest that the peer has used, and the highest that was given to the handler. */
  private lastSeenId = 0;
  private lastTakenId = 0;
  /** Data that the connection's window has not been given back for. */
  private receivedBytes = 0;
  private activeAtMs = 0;
  /** When the peer was last not behind. */
  private inStepAtMs = 0;
  private warnedAtMs = 0;

  constructor(private readonly events: ConnectionEvents) {
    this.closing = this.closer.signal;
    setMaxListeners(0, this.closing);
    this.outbox = new Outbox(this.budget, events.onWork);
    this.outbox.add(GREETING);
  }

  /** Once the output has been taken, the socket may close. */
  get hasEnded(): boolean {
    return this.state === "ended";
  }

  get heldBytes(): number {
    return this.streamBytes + this.outbox.heldBytes + this.blocks.heldBytes;
  }

  receive(chunk: Buffer): void {
    if (this.hasEnded) return;
    this.activeAtMs = this.nowMs;
    try {
      if (!this.isBehind()) this.inStepAtMs = this.nowMs;
      this.reader.push(chunk);
    } catch (error) {
      this.fail(error);
    }
    this.settle();
  }

  /** Lets the streams deliver what they have put off. */
  settle(): void {
    try {
      while (this.unsettled.length > 0) {
        const streams = this.unsettled;
        this.unsettled = [];
        for (const stream of streams) stream.settle();
      }
    } catch (error) {
      this.fail(error);
    }
  }

  /** Call it only when the socket has room, and until it gives nothing. Blocked streams send a frame each in turn. */
  takeOutput(): Bytes {
    try {
      for (let moved = this.blocked.size > 0; moved; ) {
        moved = false;
        for (const stream of [...this.blocked]) {
          if (!stream.sendNext()) continue;
          moved = true;
          this.blocked.delete(stream);
          if (stream.isSending) this.blocked.add(stream);
        }
      }
    } catch (error) {
      this.fail(error);
    }
    this.reopenWindow();
    if (this.outbox.frameCount > 0) this.activeAtMs = this.nowMs;
    this.hasGreeted = true;
    return this.outbox.take();
  }

  tick(elapsedMs: number): void {
    this.nowMs += elapsedMs;
    if (this.hasEnded) return;
    this.budget.waited(elapsedMs);
    try {
      if (this.isBehind() && this.nowMs - this.inStepAtMs > ARRIVAL_TIMEOUT_MS)
        throw excess("the preface, a frame or a header block took too long to arrive");
      for (const stream of this.streams.values()) {
        // A proxy's connection carries the calls of other clients too, so those are answered first.
        if (stream.isStalled) this.retire();
        // Section 8.1: without an error, the client keeps a reply that is complete.
        if (stream.isStalled || stream.isSlowToArrive)
          stream.close(stream.replyState === "sent" ? "NO_ERROR" : "CANCEL");
      }
      if (this.nowMs - this.activeAtMs > IDLE_TIMEOUT_MS) this.retire();
      if (this.nowMs - this.warnedAtMs > GOAWAY_PING_MS) this.stopTakingStreams();
    } catch (error) {
      this.fail(error);
    }
  }

  /**
   * Section 6.8. The first GOAWAY stops the client from opening streams, and the answer to the ping comes after all
   * that it had opened. So the second can name the last stream, and no call has to be sent again.
   */
  retire(): void {
    if (this.state !== "open") return;
    this.state = "warned";
    this.warnedAtMs = this.nowMs;
    const warning = encodeGoAway(MAX_31_BITS, "NO_ERROR") + encodeFrame(Type.PING, 0, 0, GOAWAY_PING);
    // Ahead of any replies, so that the calls which follow from those are made on a new connection.
    this.outbox.add(warning, this.hasGreeted ? "first" : "last");
  }

  /** Section 5.4.1: tells the peer why, and drops its calls. */
  fail(error: unknown): void {
    const known = error instanceof ConnectionError;
    if (this.hasEnded && known) return;
    if (!this.hasEnded)
      this.outbox.add(
        encodeGoAway(this.lastTakenId, known ? error.code : "INTERNAL_ERROR", known ? error.message : ""),
      );
    this.events.onError(error);
    this.drop();
  }

  /** Ends the connection without a word, as when its socket has closed. */
  drop(): void {
    this.state = "ended";
    for (const stream of this.streams.values()) {
      try {
        stream.close();
      } catch (error) {
        this.events.onError(error);
      }
    }
  }

  block(stream: Stream): void {
    this.blocked.add(stream);
    this.events.onWork();
  }

  settleLater(stream: Stream): void {
    this.unsettled.push(stream);
    this.events.onWork();
  }

  remove(stream: Stream, code?: ErrorCode): void {
    this.streams.delete(stream.id);
    if (this.blocked.size > 0) this.blocked.delete(stream);
    if (code) this.sendReset(stream.id, code);
    this.endIfDone();
  }

  private holdsTooMuch(): boolean {
    return this.heldBytes > MAX_SESSION_MEGABYTES * 2 ** 20;
  }

  /**
   * The connection's window is given back as data arrives, so that a stream that is held up holds up no other. It is
   * kept back only while much is held, which slows a peer that asks faster than it reads the replies.
   */
  private reopenWindow(): void {
    if (this.receivedBytes < CONNECTION_WINDOW_BYTES / 4 || this.holdsTooMuch() || this.hasEnded) return;
    this.outbox.add(encodeWindowUpdate(0, this.receivedBytes));
    this.receivedBytes = 0;
  }

  /** Whether the peer owes the rest of its preface, of a frame or of a field block. */
  private isBehind(): boolean {
    return !this.hasSettings || this.blocks.isInBlock || this.reader.isInFrame;
  }

  private stopTakingStreams(): void {
    if (this.state !== "warned") return;
    this.state = "closing";
    this.outbox.add(encodeGoAway(this.lastTakenId, "NO_ERROR"));
    this.closer.abort();
    this.endIfDone();
  }

  private endIfDone(): void {
    if (this.state !== "closing" || this.streams.size > 0) return;
    this.state = "ended";
    this.events.onWork();
  }

  private sendReset(id: number, code: ErrorCode): void {
    if (this.hasEnded) return;
    this.outbox.add(encodeReset(id, code));
    this.resets.set(id, STREAM_WINDOW_BYTES);
    if (this.resets.size > MAX_REMEMBERED_RESETS) this.resets.delete(this.resets.keys().next().value as number);
  }

  /** Section 5.4.2. It costs what the peer's own reset does, or the peer could have us reset its calls for free. */
  private onStreamError(id: number, code: ErrorCode): void {
    this.budget.spend(Cost.RESET);
    const stream = this.streams.get(id);
    if (stream) stream.close(code);
    else this.sendReset(id, code);
  }

  private onFrame(frame: Frame): void {
    if (this.hasEnded) return;
    const { type, flags } = frame;
    // Section 3.4.
    if (!this.hasSettings && (type !== Type.SETTINGS || flags & Flag.ACK))
      throw protocolError("the preface has no settings");
    this.blocks.checkOrder(frame);

    if (type === Type.DATA) this.onData(frame);
    else if (type === Type.HEADERS && flags & Flag.END_HEADERS) this.blocks.push(frame);
    else {
      this.budget.spend(Cost.FRAME);
      this.onOtherFrame(frame);
    }

    if (!this.blocks.isInBlock) this.inStepAtMs = this.nowMs;
    // A proxy that cancels too much in an outage is asked to reconnect, and keeps its other calls.
    if (this.budget.isSpent) this.retire();
    if (this.budget.isOverdrawn) throw excess("too many resets, or frames that bring no request");
    if (this.outbox.frameCount > MAX_UNSENT_FRAMES) throw excess("the replies are not being read");
  }

  /** Priorities and unknown types are ignored (sections 5.3.2 and 5.5). So is GOAWAY: we open no streams. */
  private onOtherFrame(frame: Frame): void {
    const { type, flags, streamId, bytes, start, end } = frame;
    if (type === Type.HEADERS || type === Type.CONTINUATION) this.blocks.push(frame);
    else if (type === Type.SETTINGS && !(flags & Flag.ACK)) this.onSettings(frame);
    else if (type === Type.WINDOW_UPDATE) this.onWindowUpdate(streamId, bytes.readInt32BE(start) & MAX_31_BITS);
    else if (type === Type.RST_STREAM) {
      const stream = this.streamOf(streamId);
      if (stream && stream.replyState !== "sent") this.budget.spend(Cost.RESET - Cost.FRAME);
      stream?.close();
    } else if (type === Type.PING) {
      // Section 6.7.
      const payload = bytes.toString("latin1", start, end);
      if (!(flags & Flag.ACK)) this.outbox.add(encodeFrame(Type.PING, Flag.ACK, 0, payload));
      else if (payload === GOAWAY_PING) this.stopTakingStreams();
    } else if (type === Type.PUSH_PROMISE) throw protocolError("a client cannot push");
  }

  /** Undefined for a stream that is closed. On one that was never opened, only HEADERS may come (section 5.1). */
  private streamOf(id: number): Stream | undefined {
    if (id > this.lastSeenId || id % 2 === 0) throw protocolError("a frame is on a stream that is not open");
    return this.streams.get(id);
  }

  /** Section 6.1. */
  private onData({ flags, streamId, length, bytes, start, end }: Frame): void {
    const stream = this.streamOf(streamId);
    this.receivedBytes += length;
    if (this.receivedBytes > CONNECTION_WINDOW_BYTES)
      throw new ConnectionError("FLOW_CONTROL_ERROR", "data is past the window");
    this.reopenWindow();
    const last = (flags & Flag.END_STREAM) !== 0;
    if (start === end && !(last && stream)) this.budget.spend(Cost.FRAME);
    const expectedBytes = stream ? undefined : this.resets.get(streamId);
    if (stream) this.feed(stream, bytes.subarray(start, end), length, last);
    else if (expectedBytes === undefined) this.onStreamError(streamId, "STREAM_CLOSED");
    else if (expectedBytes >= length) this.resets.set(streamId, expectedBytes - length);
    else this.budget.spend(Cost.FRAME);
  }

  private feed(stream: Stream, data: Buffer, windowBytes: number, last: boolean): void {
    const error = stream.receive(data, windowBytes, last);
    if (error) this.onStreamError(stream.id, error);
  }

  private onFields(id: number, fields: readonly Field[], last: boolean): void {
    const stream = id > this.lastSeenId ? undefined : this.streams.get(id);
    if (id > this.lastSeenId && id % 2 === 1) this.open(id, fields, last);
    else if (stream?.requestEnded) this.onStreamError(id, "STREAM_CLOSED");
    // Section 8.1: a second block is the trailers.
    else if (stream && last && areTrailers(fields)) this.feed(stream, NO_BYTES, 0, true);
    else if (stream) this.onStreamError(id, "PROTOCOL_ERROR");
    else if (this.resets.has(id)) this.budget.spend(Cost.FRAME);
    // Section 5.1.1.
    else throw protocolError("a new stream needs an odd number above all before it");
  }

  private open(id: number, fields: readonly Field[], last: boolean): void {
    this.lastSeenId = id;
    const isFull = this.streams.size >= MAX_CALLS_PER_CONNECTION || this.holdsTooMuch();
    const head = readRequestHead(fields);
    if (isFull || this.state === "closing") {
      // Sections 5.1.2 and 8.7: the client may send the call again.
      this.budget.spend(Cost.FRAME);
      this.sendReset(id, "REFUSED_STREAM");
    } else if (head) this.take(id, head, last);
    else this.onStreamError(id, "PROTOCOL_ERROR");
  }

  private take(id: number, head: RequestHead, last: boolean): void {
    const stream = new Stream(id, head, this);
    this.streams.set(id, stream);
    this.lastTakenId = id;
    if (last) this.feed(stream, NO_BYTES, 0, true);
    if (head.tooLarge) {
      // Section 10.5.1.
      this.budget.spend(Cost.RESET);
      stream.reply(431, [], "");
    } else if (!stream.closed) this.events.onCall(stream);
  }

  /** Section 6.5.3. */
  private onSettings({ bytes, start, end }: Frame): void {
    this.hasSettings = true;
    this.budget.spend(Cost.SETTINGS + (end - start) / 6);
    for (let at = start; at < end; at += 6)
      this.outbox.applySetting(bytes.readUInt16BE(at), bytes.readUInt32BE(at + 2));
    // Section 6.9.2.
    for (const stream of this.streams.values())
      if (stream.hasTooLargeWindow) throw new ConnectionError("FLOW_CONTROL_ERROR", "a window is too large");
    this.outbox.add(encodeFrame(Type.SETTINGS, Flag.ACK, 0, ""));
  }

  /** Section 6.9. One for a closed stream is no error. */
  private onWindowUpdate(id: number, increment: number): void {
    const stream = id === 0 ? undefined : this.streamOf(id);
    if (id === 0) this.outbox.widenConnectionWindow(increment);
    if (!stream) return;
    stream.credit += increment;
    if (increment === 0) this.onStreamError(id, "PROTOCOL_ERROR");
    else if (stream.hasTooLargeWindow) this.onStreamError(id, "FLOW_CONTROL_ERROR");
  }
}
