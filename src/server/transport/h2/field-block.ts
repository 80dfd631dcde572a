import { ByteCollector } from "../../../util/byte-collector.js";
import { ConnectionError, Flag, type Frame, Type } from "./frames.js";
import { type Field, HpackDecoder } from "./hpack.js";
import { MAX_BLOCK_BYTES } from "./limits.js";

/** Section 4.3: joins a HEADERS frame and its CONTINUATION frames, and decodes them. */
export class FieldBlockReader {
  private readonly hpack = new HpackDecoder();
  private readonly fragments = new ByteCollector();
  /** Of the HEADERS frame whose block has begun. Zero: none has. */
  private streamId = 0;
  private flags = 0;

  constructor(private readonly onFields: (streamId: number, fields: readonly Field[], endsStream: boolean) => void) {}

  get isInBlock(): boolean {
    return this.streamId !== 0;
  }

  get heldBytes(): number {
    return this.fragments.length;
  }

  /** Section 6.10. It must see every frame, since none may come between those of a block. */
  checkOrder({ type, streamId }: Frame): void {
    if (this.isInBlock ? type !== Type.CONTINUATION || streamId !== this.streamId : type === Type.CONTINUATION)
      throw new ConnectionError("PROTOCOL_ERROR", "the frames of a header block are not in one run");
  }

  /** Takes a HEADERS or a CONTINUATION frame. */
  push({ type, flags, streamId, bytes, start, end }: Frame): void {
    if (type === Type.HEADERS) this.flags = flags;
    if (type === Type.HEADERS && flags & Flag.END_HEADERS) {
      this.deliver(streamId, bytes, start, end);
      return;
    }
    this.fragments.push(bytes.subarray(start, end));
    if (this.fragments.length > MAX_BLOCK_BYTES)
      throw new ConnectionError("ENHANCE_YOUR_CALM", "a header block is too long");
    this.streamId = flags & Flag.END_HEADERS ? 0 : streamId;
    if (this.isInBlock) return;
    const whole = this.fragments.take();
    this.deliver(streamId, whole, 0, whole.length);
  }

  private deliver(streamId: number, bytes: Buffer, start: number, end: number): void {
    this.onFields(streamId, this.hpack.decode(bytes, start, end), (this.flags & Flag.END_STREAM) !== 0);
  }
}
