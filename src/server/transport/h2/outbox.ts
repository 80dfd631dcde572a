import type { Bytes, Fields } from "../call.js";
import {
  ConnectionError,
  encodeFrame,
  encodeHeaders,
  Flag,
  MAX_31_BITS,
  MAX_FRAME_BYTES,
  Setting,
  Type,
} from "./frames.js";
import { EMPTY_TABLE_UPDATE, encodeFields, encodeStatus } from "./hpack.js";
import { type Budget, OVERHEAD_BYTES } from "./limits.js";

/** RFC 9113 section 6.9.2. */
export const DEFAULT_WINDOW_BYTES = 65_535;
/** With this much waiting for the socket, further data stays with its stream, whose writer can be slowed down. */
const FULL_BYTES = 256 * 1024;

/** The frames that wait for the socket, and the peer's settings and window that govern them. */
export class Outbox {
  frameCount = 0;
  /** A stream's window is this plus its own credit, so that a new setting moves all of them (section 6.9.2). */
  streamWindow = DEFAULT_WINDOW_BYTES;
  private connectionWindow = DEFAULT_WINDOW_BYTES;
  private frames: Bytes = "";
  private tableUpdate: Bytes = "";

  /** `onFilled` is called when there is something to take. */
  constructor(
    private readonly budget: Budget,
    private readonly onFilled: () => void,
  ) {}

  get heldBytes(): number {
    return this.frames.length + OVERHEAD_BYTES * this.frameCount;
  }

  add(frame: Bytes, place: "first" | "last" = "last"): void {
    this.frames = place === "last" ? this.frames + frame : frame + this.frames;
    this.frameCount++;
    this.onFilled();
  }

  take(): Bytes {
    const { frames } = this;
    this.frames = "";
    this.frameCount = 0;
    return frames;
  }

  /** Without a status, they are trailers. */
  addHeaders(id: number, status: number | undefined, fields: Fields, endsStream: boolean): void {
    const block = this.tableUpdate + (status === undefined ? "" : encodeStatus(status)) + encodeFields(fields);
    this.tableUpdate = "";
    this.add(encodeHeaders(id, block, endsStream));
    if (endsStream) this.budget.replied(0, false);
  }

  /** Section 6.9.1: the most that one DATA frame of a stream with this credit may hold now. It can be below zero. */
  room(credit: number): number {
    if (this.frames.length >= FULL_BYTES) return 0;
    return Math.min(this.connectionWindow, this.streamWindow + credit, MAX_FRAME_BYTES);
  }

  addData(id: number, data: Bytes, endsStream: boolean, cutShort: boolean): void {
    this.connectionWindow -= data.length;
    this.add(encodeFrame(Type.DATA, endsStream ? Flag.END_STREAM : 0, id, data));
    this.budget.replied(data.length, cutShort);
  }

  /** Sections 6.9 and 6.9.1. */
  widenConnectionWindow(increment: number): void {
    if (increment === 0) throw new ConnectionError("PROTOCOL_ERROR", "a window update is zero");
    this.connectionWindow += increment;
    if (this.connectionWindow > MAX_31_BITS) throw new ConnectionError("FLOW_CONTROL_ERROR", "a window is too large");
  }

  /** Section 6.5.2. The settings that are not named here are unknown, or advice that changes nothing for a server. */
  applySetting(id: number, value: number): void {
    // RFC 7541 section 4.2: the next block has to confirm a table that has become smaller.
    if (id === Setting.HEADER_TABLE_SIZE) this.tableUpdate = EMPTY_TABLE_UPDATE;
    if (id === Setting.INITIAL_WINDOW_SIZE) {
      if (value > MAX_31_BITS) throw new ConnectionError("FLOW_CONTROL_ERROR", "a window is too large");
      this.streamWindow = value;
    }
    if (
      (id === Setting.ENABLE_PUSH && value > 1) ||
      (id === Setting.MAX_FRAME_SIZE && (value < MAX_FRAME_BYTES || value >= 2 ** 24))
    )
      throw new ConnectionError("PROTOCOL_ERROR", "a setting is out of range");
  }
}
