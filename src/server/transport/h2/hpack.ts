// Header compression (RFC 7541). Requests are decoded in full. Replies are written as literals, so there is no table
// on our side that one caller's headers could share with another's.

import type { Bytes, Fields } from "../call.js";
import { ConnectionError } from "./frames.js";
import { decodeHuffman } from "./huffman.js";
import { MAX_EXPANDED_BYTES } from "./limits.js";

/** A header, with one character for each byte. */
export interface Field {
  readonly name: string;
  readonly value: string;
  /** Kept by `request-head.ts`, so that a table's entry is checked once: the value to use, or false for a bad field. */
  checked: string | false | undefined;
}

const fieldOf = (name: string, value = ""): Field => ({ name, value, checked: undefined });

/** Appendix A. Its first index is 1. */
const STATIC_TABLE = [
  [":authority", ":method=GET", ":method=POST", ":path=/", ":path=/index.html", ":scheme=http", ":scheme=https"],
  [200, 204, 206, 304, 400, 404, 500].map((status) => `:status=${status}`),
  ["accept-charset", "accept-encoding=gzip, deflate"],
  `accept-language accept-ranges accept access-control-allow-origin age allow authorization cache-control
   content-disposition content-encoding content-language content-length content-location content-range content-type
   cookie date etag expect expires from host if-match if-modified-since if-none-match if-range if-unmodified-since
   last-modified link location max-forwards proxy-authenticate proxy-authorization range referer refresh retry-after
   server set-cookie strict-transport-security transfer-encoding user-agent vary via www-authenticate`.split(/\s+/),
]
  .flat()
  .map((entry) => fieldOf(...(entry.split("=") as [string, string?])));

/** The default of SETTINGS_HEADER_TABLE_SIZE, which we leave as it is. */
const MAX_TABLE_BYTES = 4096;

/** Section 4.1. RFC 9113 section 6.5.2 measures a list of headers in the same way. */
export const sizeOf = ({ name, value }: Field): number => name.length + value.length + 32;

const damaged = (message: string): ConnectionError => new ConnectionError("COMPRESSION_ERROR", message);

/** Decodes the field blocks of one connection. It must see every one of them, in order. */
export class HpackDecoder {
  /** The dynamic table, with the newest entry last. */
  private readonly table: Field[] = [];
  private tableBytes = 0;
  private maxTableBytes = MAX_TABLE_BYTES;
  /** What is left of the block that is being read. */
  private at = 0;
  private end = 0;

  decode(bytes: Buffer, start: number, end: number): Field[] {
    this.at = start;
    this.end = end;
    const fields: Field[] = [];
    let expandedBytes = 0;
    while (this.at < end) {
      const first = bytes[this.at] as number;
      if ((first & 0xe0) === 0x20) {
        // Sections 4.2 and 6.3.
        this.maxTableBytes = this.integer(bytes, 5);
        if (fields.length > 0 || this.maxTableBytes > MAX_TABLE_BYTES)
          throw damaged("a table size is too large, or follows a field");
        this.evict();
        continue;
      }
      // Sections 6.1 and 6.2.
      const indexed = first >= 0x80;
      const field = indexed ? this.entry(this.integer(bytes, 7)) : this.literal(bytes, first >= 0x40);
      fields.push(field);
      expandedBytes += sizeOf(field);
      if (expandedBytes > MAX_EXPANDED_BYTES)
        throw new ConnectionError("ENHANCE_YOUR_CALM", "a header block expands too far");
    }
    return fields;
  }

  private literal(bytes: Buffer, addsToTable: boolean): Field {
    const index = this.integer(bytes, addsToTable ? 6 : 4);
    const field = fieldOf(index === 0 ? this.text(bytes) : this.entry(index).name, this.text(bytes));
    if (addsToTable) {
      this.table.push(field);
      this.tableBytes += sizeOf(field);
      this.evict();
    }
    return field;
  }

  /** Sections 4.3 and 4.4. An entry that is larger than the table goes too, after all the others. */
  private evict(): void {
    while (this.tableBytes > this.maxTableBytes) this.tableBytes -= sizeOf(this.table.shift() as Field);
  }

  /** Section 2.3.3. */
  private entry(index: number): Field {
    const age = index - STATIC_TABLE.length;
    if (index === 0 || age > this.table.length) throw damaged("an index is in neither table");
    return (age > 0 ? this.table[this.table.length - age] : STATIC_TABLE[index - 1]) as Field;
  }

  private byte(bytes: Buffer): number {
    if (this.at >= this.end) throw damaged("a header block is cut short");
    return bytes[this.at++] as number;
  }

  /** Section 5.1. */
  private integer(bytes: Buffer, prefixBits: number): number {
    const full = (1 << prefixBits) - 1;
    let value = this.byte(bytes) & full;
    if (value < full) return value;
    for (let scale = 1; scale <= 2 ** 28; scale *= 0x80) {
      const byte = this.byte(bytes);
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    throw damaged("an integer is too long");
  }

  /** Section 5.2. */
  private text(bytes: Buffer): string {
    const huffman = (bytes[this.at] ?? 0) >= 0x80;
    const length = this.integer(bytes, 7);
    const start = this.at;
    if (length > this.end - start) throw damaged("a header block is cut short");
    this.at += length;
    return huffman ? decodeHuffman(bytes, start, this.at) : bytes.toString("latin1", start, this.at);
  }
}

/** Section 6.3: the table of our side is empty, and stays so. */
export const EMPTY_TABLE_UPDATE: Bytes = "\x20";

/** Section 5.1, with the bits before the prefix all zero. */
function encodeInteger(value: number, prefixBits: number): Bytes {
  const full = (1 << prefixBits) - 1;
  if (value < full) return String.fromCharCode(value);
  let bytes = String.fromCharCode(full);
  let rest = value - full;
  for (; rest >= 0x80; rest >>>= 7) bytes += String.fromCharCode(0x80 | (rest & 0x7f));
  return bytes + String.fromCharCode(rest);
}

const encodeText = (text: string): Bytes => encodeInteger(text.length, 7) + text;

const STATIC_NAMES = new Map(STATIC_TABLE.map(({ name }, index) => [name, encodeInteger(index + 1, 4)]));

/** Section 6.2.2: a literal that is not added to the table. */
const encodeField = (name: string, value: string): Bytes =>
  (STATIC_NAMES.get(name) ?? `\0${encodeText(name)}`) + encodeText(value);

export const encodeStatus = (status: number): Bytes => (status === 200 ? "\x88" : encodeField(":status", `${status}`));

/** RFC 9110 sections 5.1 and 5.5, and in lower case (RFC 9113 section 8.2). */
export const FIELD_NAME = /^[a-z\d!#$%&'*+.^_`|~-]+$/;
export const NOT_IN_A_VALUE = /[^\t -~\x80-\xff]/;

/** Of fields that are frozen, as those of every gRPC reply are. */
const encoded = new WeakMap<Fields, Bytes>();

/** Throws on what is no header, as Node's servers do. */
export function encodeFields(fields: Fields): Bytes {
  const known = encoded.get(fields);
  if (known !== undefined) return known;
  let block = "";
  for (let at = 0; at < fields.length; at += 2) {
    const name = fields[at] as string;
    const value = fields[at + 1] as string;
    if (!FIELD_NAME.test(name) || NOT_IN_A_VALUE.test(value)) throw new TypeError("a reply has an invalid header");
    block += encodeField(name, value);
  }
  if (Object.isFrozen(fields)) encoded.set(fields, block);
  return block;
}
