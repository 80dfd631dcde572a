// Writing protobuf fields, for the few messages that the fast path encodes itself. Every field number of theirs is
// below 16, so each tag is one byte.

import type { Bytes } from "../transport/call.js";

const BEYOND_ASCII = /[\x80-\uffff]/;

/** Calling into Node pays only for a long text. */
const isAscii = (text: string): boolean =>
  text.length < 64 ? !BEYOND_ASCII.test(text) : Buffer.byteLength(text) === text.length;

export const utf8 = (text: string): Bytes => (isAscii(text) ? text : Buffer.from(text).toString("latin1"));

function varint(value: number): Bytes {
  return value < 0x80
    ? String.fromCharCode(value)
    : String.fromCharCode(0x80 + (value % 0x80)) + varint(Math.floor(value / 0x80));
}

export const nested = (field: number, bytes: Bytes): Bytes =>
  String.fromCharCode((field << 3) | 2) + varint(bytes.length) + bytes;
export const text = (field: number, value: string): Bytes => (value === "" ? "" : nested(field, utf8(value)));
export const texts = (field: number, values: readonly string[]): Bytes =>
  values.reduce((bytes, value) => bytes + nested(field, utf8(value)), "");
export const integer = (field: number, value: number): Bytes =>
  value === 0 ? "" : String.fromCharCode(field << 3) + varint(value);
/** Present also when false. */
export const flag = (field: number, value: boolean): Bytes => String.fromCharCode(field << 3, Number(value));
