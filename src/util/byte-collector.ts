const EMPTY: Buffer = Buffer.alloc(0);

/** Gathers chunks in one buffer that doubles as it fills, so that bytes that come one by one cost no object each. */
export class ByteCollector {
  length = 0;
  private buffer = EMPTY;

  push(chunk: Buffer): void {
    const needed = this.length + chunk.length;
    if (needed > this.buffer.length) {
      const larger = Buffer.allocUnsafeSlow(Math.max(needed, 2 * this.buffer.length));
      this.buffer.copy(larger, 0, 0, this.length);
      this.buffer = larger;
    }
    this.length += chunk.copy(this.buffer, this.length);
  }

  /** All that was pushed. It then starts afresh. */
  take(): Buffer {
    const bytes = this.buffer.subarray(0, this.length);
    this.buffer = EMPTY;
    this.length = 0;
    return bytes;
  }
}
