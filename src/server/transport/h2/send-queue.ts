import type { Bytes } from "../call.js";
import { MIN_PROGRESS_BYTES, OVERHEAD_BYTES } from "./limits.js";

/** The data of one reply that has not been framed yet. */
export class SendQueue {
  /** Left to send. */
  length = 0;
  /** More than `length`, because a piece stays in memory until all of it has gone. */
  heldBytes = 0;
  /** When the queue last filled, or last let out `MIN_PROGRESS_BYTES`. */
  movedAtMs = 0;
  private progressBytes = 0;
  private pieces: Bytes[] = [];
  private offset = 0;

  /** Whether the last `take` ended inside a piece. */
  get wasCutShort(): boolean {
    return this.offset > 0;
  }

  push(bytes: Bytes, nowMs: number): void {
    if (this.length === 0) this.onMoved(nowMs);
    this.pieces.push(bytes);
    this.length += bytes.length;
    this.heldBytes += bytes.length + OVERHEAD_BYTES;
  }

  /** Up to `most` bytes, all of one piece. The queue must not be empty. */
  take(most: number, nowMs: number): Bytes {
    const piece = this.pieces[0] as Bytes;
    const data = this.offset === 0 && piece.length <= most ? piece : piece.slice(this.offset, this.offset + most);
    this.length -= data.length;
    this.offset += data.length;
    this.progressBytes += data.length;
    if (this.progressBytes >= MIN_PROGRESS_BYTES) this.onMoved(nowMs);
    if (this.offset < piece.length) return data;
    this.pieces.shift();
    this.offset = 0;
    this.heldBytes -= piece.length + OVERHEAD_BYTES;
    return data;
  }

  clear(): void {
    if (this.length > 0) this.pieces = [];
    this.length = this.heldBytes = this.offset = 0;
  }

  private onMoved(nowMs: number): void {
    this.movedAtMs = nowMs;
    this.progressBytes = 0;
  }
}
