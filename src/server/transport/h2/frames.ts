// The frames of HTTP/2 (RFC 9113 sections 4 and 6): cutting them out of a connection's bytes, and writing them.

import { type Bytes, NO_BYTES } from "../call.js";

/** Section 3.4. */
export const PREFACE = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
const HEADER_BYTES = 9;
/** Section 4.2: the size that every peer takes. We neither ask for larger frames nor send them. */
export const MAX_FRAME_BYTES = 16_384;
/** The largest stream identifier, and the largest window. */
export const MAX_31_BITS = 2 ** 31 - 1;

export const Type = {
  DATA: 0,
  HEADERS: 1,
  PRIORITY: 2,
  RST_STREAM: 3,
  SETTINGS: 4,
  PUSH_PROMISE: 5,
  PING: 6,
  GOAWAY: 7,
  WINDOW_UPDATE: 8,
  CONTINUATION: 9,
} as const;

export const Flag = { END_STREAM: 0x1, ACK: 0x1, END_HEADERS: 0x4, PADDED: 0x8, PRIORITY: 0x20 } as const;

/** Section 6.5.2. */
export const Setting = {
  HEADER_TABLE_SIZE: 1,
  ENABLE_PUSH: 2,
  MAX_CONCURRENT_STREAMS: 3,
  INITIAL_WINDOW_SIZE: 4,
  MAX_FRAME_SIZE: 5,
  MAX_HEADER_LIST_SIZE: 6,
} as const;

/** Section 7. */
const ERROR_CODES = {
  NO_ERROR: 0,
  PROTOCOL_ERROR: 1,
  INTERNAL_ERROR: 2,
  FLOW_CONTROL_ERROR: 3,
  STREAM_CLOSED: 5,
  FRAME_SIZE_ERROR: 6,
  REFUSED_STREAM: 7,
  CANCEL: 8,
  COMPRESSION_ERROR: 9,
  ENHANCE_YOUR_CALM: 11,
} as const;

export type ErrorCode = keyof typeof ERROR_CODES;

/** Section 5.4.1: it ends the connection. The peer is sent the message, which is always a constant. */
export class ConnectionError extends Error {
  constructor(
    readonly code: ErrorCode,
    message: string,
  ) {
    super(message);
  }
}

/** The payload is `bytes` from `start` to `end`, without padding or priority. */
export interface Frame {
  readonly type: number;
  readonly flags: number;
  readonly streamId: number;
  /** Of the whole payload, which is what flow control counts. */
  readonly length: number;
  readonly bytes: Buffer;
  readonly start: number;
  readonly end: number;
}

interface Form {
  /** Where a frame of this type may be. A WINDOW_UPDATE may be on either. */
  readonly on?: "stream" | "connection";
  readonly fits?: (length: number, flags: number) => boolean;
}

/** Section 6. */
const FORMS: Readonly<Record<number, Form>> = {
  [Type.DATA]: { on: "stream" },
  [Type.HEADERS]: { on: "stream" },
  [Type.PRIORITY]: { on: "stream", fits: (length) => length === 5 },
  [Type.RST_STREAM]: { on: "stream", fits: (length) => length === 4 },
  [Type.SETTINGS]: { on: "connection", fits: (length, flags) => (flags & Flag.ACK ? length === 0 : length % 6 === 0) },
  [Type.PING]: { on: "connection", fits: (length) => length === 8 },
  [Type.GOAWAY]: { on: "connection", fits: (length) => length >= 8 },
  [Type.WINDOW_UPDATE]: { fits: (length) => length === 4 },
  [Type.CONTINUATION]: { on: "stream" },
};

/** The size of the frame whose header is at `at`, with that header. */
function sizeAt(bytes: Buffer, at: number): number {
  const length = bytes.readUInt32BE(at) >>> 8;
  if (length > MAX_FRAME_BYTES) throw new ConnectionError("FRAME_SIZE_ERROR", "a frame is too large");
  return HEADER_BYTES + length;
}

/** Reads a whole frame, and checks all that can be checked without the state of the connection. */
function frameAt(bytes: Buffer, at: number, length: number): Frame {
  const type = bytes[at + 3] as number;
  const flags = bytes[at + 4] as number;
  const streamId = bytes.readInt32BE(at + 5) & MAX_31_BITS;
  const form = FORMS[type];
  if (form?.on && form.on !== (streamId === 0 ? "connection" : "stream"))
    throw new ConnectionError("PROTOCOL_ERROR", "a frame is on a stream that its type does not allow");
  const padded = (type === Type.DATA || type === Type.HEADERS) && flags & Flag.PADDED ? 1 : 0;
  const priority = type === Type.PRIORITY || (type === Type.HEADERS && flags & Flag.PRIORITY) ? 5 : 0;
  if (length < padded + priority || form?.fits?.(length, flags) === false)
    throw new ConnectionError("FRAME_SIZE_ERROR", "a frame has the wrong length for its type");
  const start = at + HEADER_BYTES + padded + priority;
  const end = at + HEADER_BYTES + length - (padded && (bytes[at + HEADER_BYTES] as number));
  // Sections 6.1 and 6.2.
  if (end < start) throw new ConnectionError("PROTOCOL_ERROR", "a frame's padding is longer than the frame");
  // Priorities are ignored (section 5.3.2), but for this rule of RFC 7540 section 5.3.1.
  if (priority && (bytes.readInt32BE(start - priority) & MAX_31_BITS) === streamId)
    throw new ConnectionError("PROTOCOL_ERROR", "a stream depends on itself");
  return { type, flags, streamId, length, bytes, start, end };
}

/** Cuts a client's bytes into frames, wherever the reads end. It copies only a frame that two reads share. */
export class FrameReader {
  private prefaceSeen = 0;
  /** Room for the frame that has begun, or for its header while its size is not known. */
  private partial = NO_BYTES;
  private filled = 0;

  constructor(private readonly onFrame: (frame: Frame) => void) {}

  get isInFrame(): boolean {
    return this.filled > 0;
  }

  push(chunk: Buffer): void {
    let at = 0;
    while (this.prefaceSeen < PREFACE.length && at < chunk.length) {
      if (chunk[at++] !== PREFACE[this.prefaceSeen++])
        throw new ConnectionError("PROTOCOL_ERROR", "the connection preface is wrong");
    }
    while (at < chunk.length) {
      const left = chunk.length - at;
      const size = this.isInFrame || left < HEADER_BYTES ? undefined : sizeAt(chunk, at);
      if (size === undefined || size > left) at += this.fill(chunk, at);
      else {
        this.onFrame(frameAt(chunk, at, size - HEADER_BYTES));
        at += size;
      }
    }
  }

  /** Adds to the frame that has begun, and returns the number of bytes that it took. */
  private fill(chunk: Buffer, at: number): number {
    if (this.filled === 0) this.partial = Buffer.alloc(HEADER_BYTES);
    const { partial } = this;
    const taken = chunk.copy(partial, this.filled, at);
    this.filled += taken;
    if (this.filled < partial.length) return taken;
    const size = sizeAt(partial, 0);
    if (size > partial.length) this.partial = Buffer.concat([partial], size);
    else {
      this.partial = NO_BYTES;
      this.filled = 0;
      this.onFrame(frameAt(partial, 0, size - HEADER_BYTES));
    }
    return taken;
  }
}

const uint32 = (value: number): Bytes =>
  String.fromCharCode(value >>> 24, (value >>> 16) & 0xff, (value >>> 8) & 0xff, value & 0xff);

/** `payload` is at most `MAX_FRAME_BYTES`, so the first byte of its length is zero. */
export function encodeFrame(type: number, flags: number, id: number, payload: Bytes): Bytes {
  const { length } = payload;
  return (
    String.fromCharCode(
      0,
      length >>> 8,
      length & 0xff,
      type,
      flags,
      id >>> 24,
      (id >>> 16) & 0xff,
      (id >>> 8) & 0xff,
      id & 0xff,
    ) + payload
  );
}

/** Section 4.3: a field block that one frame cannot hold goes on in CONTINUATION frames. */
export function encodeHeaders(id: number, block: Bytes, endsStream: boolean): Bytes {
  let frames = "";
  for (let at = 0; at === 0 || at < block.length; at += MAX_FRAME_BYTES) {
    const end = at + MAX_FRAME_BYTES;
    const flags = (at === 0 && endsStream ? Flag.END_STREAM : 0) | (end >= block.length ? Flag.END_HEADERS : 0);
    const fragment = block.length <= MAX_FRAME_BYTES ? block : block.slice(at, end);
    frames += encodeFrame(at === 0 ? Type.HEADERS : Type.CONTINUATION, flags, id, fragment);
  }
  return frames;
}

export const encodeSettings = (settings: readonly (readonly [id: number, value: number])[]): Bytes =>
  encodeFrame(Type.SETTINGS, 0, 0, settings.map(([id, value]) => String.fromCharCode(0, id) + uint32(value)).join(""));

export const encodeReset = (id: number, code: ErrorCode): Bytes =>
  encodeFrame(Type.RST_STREAM, 0, id, uint32(ERROR_CODES[code]));

export const encodeWindowUpdate = (id: number, increment: number): Bytes =>
  encodeFrame(Type.WINDOW_UPDATE, 0, id, uint32(increment));

export const encodeGoAway = (lastId: number, code: ErrorCode, reason = ""): Bytes =>
  encodeFrame(Type.GOAWAY, 0, 0, uint32(lastId) + uint32(ERROR_CODES[code]) + reason);
