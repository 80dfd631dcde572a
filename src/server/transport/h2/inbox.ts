import { STREAM_WINDOW_BYTES } from "../../limits.js";
import { type BodyReader, NO_BYTES } from "../call.js";
import type { ErrorCode } from "./frames.js";
import { OVERHEAD_BYTES } from "./limits.js";

/** The window that a body gets once it is being discarded: more than can arrive in the time that it has. */
const ENDLESS_WINDOW_BYTES = 2 ** 30;
/** A chunk that has to wait is joined to one before it that is smaller than this, so that tiny ones cannot pile up. */
const SMALL_CHUNK_BYTES = 4096;

/** One buffer of just these bytes. A slice would keep all of the read that it came in. */
function copyOf(chunks: readonly Buffer[]): Buffer {
  const copy = Buffer.allocUnsafeSlow(chunks.reduce((size, chunk) => size + chunk.length, 0));
  chunks.reduce((at, chunk) => at + chunk.copy(copy, at), 0);
  return copy;
}

/** The body of one request on its way to the reader, and the window that the peer has for it (section 6.9). */
export class Inbox {
  reader: BodyReader | undefined;
  paused = false;
  /** The peer has sent all of it. */
  hasEnded = false;
  /** Of the chunks that wait for the reader. */
  heldBytes = 0;
  /** Not yet delivered. The first `kept` are copies, and the rest are slices of the current read. */
  private chunks: Buffer[] = [];
  private kept = 0;
  private window = STREAM_WINDOW_BYTES;
  /** The reader has had the last chunk, or is to get no more. */
  private isDone = false;

  /** `bytesLeft` is the request's `content-length`. */
  constructor(private bytesLeft: number | undefined) {}

  get hasNews(): boolean {
    return !this.isDone && (this.chunks.length > 0 || this.hasEnded);
  }

  /** `windowBytes` includes the padding. Returns the error that the data is, if any. */
  push(data: Buffer, windowBytes: number, last: boolean): ErrorCode | undefined {
    // Section 5.1, half-closed (remote).
    if (this.hasEnded) return "STREAM_CLOSED";
    this.window -= windowBytes;
    if (this.window < 0) return "FLOW_CONTROL_ERROR";
    if (this.bytesLeft !== undefined) {
      // Section 8.1.1.
      this.bytesLeft -= data.length;
      if (last ? this.bytesLeft !== 0 : this.bytesLeft < 0) return "PROTOCOL_ERROR";
    }
    this.hasEnded = last;
    if (data.length > 0 && !this.isDone) this.chunks.push(data);
    return undefined;
  }

  /** Gives the reader all that has come, as one chunk, if it can take it. */
  deliver(): void {
    const { reader, chunks, hasEnded } = this;
    if (!reader || this.paused || !this.hasNews) return;
    this.clear();
    this.isDone = hasEnded;
    reader(chunks.length > 1 ? copyOf(chunks) : (chunks[0] ?? NO_BYTES), hasEnded);
  }

  /** At the end of a read: copies what was not delivered. */
  keep(): void {
    const { chunks } = this;
    if (chunks.length === this.kept) return;
    const joinsLast = (chunks[this.kept - 1]?.length ?? SMALL_CHUNK_BYTES) < SMALL_CHUNK_BYTES;
    this.kept = chunks.push(copyOf(chunks.splice(joinsLast ? this.kept - 1 : this.kept)));
    this.heldBytes = chunks.reduce((size, chunk) => size + chunk.length + OVERHEAD_BYTES, 0);
  }

  /** What to add to the peer's window, once half of it has been delivered. Else zero. */
  reopenWindow(): number {
    const used = STREAM_WINDOW_BYTES - this.window;
    if (this.isDone || this.hasEnded || this.chunks.length > 0 || used < STREAM_WINDOW_BYTES / 2) return 0;
    this.window += used;
    return used;
  }

  /** Throws away the rest of the body, now and later. Returns what to add to the peer's window, for the last time. */
  discard(): number {
    if (this.chunks.length > 0) this.clear();
    this.isDone = true;
    const increment = this.hasEnded || this.window > STREAM_WINDOW_BYTES ? 0 : ENDLESS_WINDOW_BYTES;
    this.window += increment;
    return increment;
  }

  private clear(): void {
    this.chunks = [];
    this.kept = 0;
    this.heldBytes = 0;
  }
}
