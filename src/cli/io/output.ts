import { type DescMessage, type MessageShape, toJson } from "@bufbuild/protobuf";
import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import { asciiJson } from "../../util/ascii-json.js";
import { visible } from "../../util/text.js";

/** Resolves when the text is handed over, so that a slow reader slows the command down. */
const write = (text: string): Promise<void> => new Promise((resolve) => process.stdout.write(text, () => resolve()));

/** Providers choose kids and users choose subjects, so nothing is printed that a terminal would obey. */
export const print = (line: string): Promise<void> => write(`${visible(line)}\n`);

/** For the person, and not for the pipe. */
export const remark = (line: string): void => void process.stderr.write(`${visible(line)}\n`);

export const printJson = (value: unknown): Promise<void> => write(`${asciiJson(value)}\n`);

/** As the service's own JSON, but `false`, 0 and empty lists are shown too. */
export const jsonOf = <Schema extends DescMessage>(schema: Schema, message: MessageShape<Schema>): unknown =>
  toJson(schema, message, { alwaysEmitImplicit: true });

export const formatTime = (time: Timestamp | undefined): string =>
  time ? timestampDate(time).toISOString().replace(/\.\d+/, "") : "";

/** The name of an enum's value, as a person would write it. */
export const wordFor = (values: Record<number, string>, value: number): string =>
  (values[value] ?? "unknown").toLowerCase().replaceAll("_", "-");

/** The cells of a table by their heading. */
export type Columns<Row> = Readonly<Record<string, (row: Row) => string>>;

/** One long value must not push all the rows apart. */
const MAX_COLUMN_WIDTH = 48;

/** Prints rows as they come, under one heading. */
export function createTable<Row>(columns: Columns<Row>): (rows: readonly Row[]) => Promise<void> {
  const widths: number[] = [];
  return (rows) => {
    const lines = rows.map((row) => Object.values(columns).map((cell) => visible(cell(row)) || "-"));
    if (widths.length === 0 && rows.length > 0) lines.unshift(Object.keys(columns).map((name) => name.toUpperCase()));
    for (const cells of lines) {
      for (const [at, { length }] of cells.entries())
        widths[at] = Math.max(widths[at] ?? 0, Math.min(length, MAX_COLUMN_WIDTH));
    }
    const align = (cells: string[]): string => cells.map((cell, at) => cell.padEnd(widths[at] ?? 0)).join("  ");
    return write(lines.map((cells) => `${align(cells).trimEnd()}\n`).join(""));
  };
}

export interface Listing<Schema extends DescMessage> {
  readonly schema: Schema;
  /** The list's name in JSON. */
  readonly member: string;
  readonly columns: Columns<MessageShape<Schema>>;
  readonly whenEmpty: string;
  readonly json: boolean | undefined;
  readonly limit: number;
  read(pageToken: string): Promise<{ entries: MessageShape<Schema>[]; nextPageToken: string }>;
}

/** Prints a page at a time, so that a list of any length fits in memory. */
export async function printListing<Schema extends DescMessage>(listing: Listing<Schema>): Promise<void> {
  const { schema, member, json, limit } = listing;
  const table = createTable(listing.columns);
  let count = 0;
  let pageToken = "";
  do {
    const page = await listing.read(pageToken);
    const entries = page.entries.slice(0, limit - count);
    if (json) {
      const members = entries.map((entry, at) => `${count + at > 0 ? "," : ""}${asciiJson(jsonOf(schema, entry))}`);
      await write(`${pageToken === "" ? `{"${member}":[` : ""}${members.join("")}`);
    } else await table(entries);
    count += entries.length;
    pageToken = page.nextPageToken;
  } while (pageToken !== "" && count < limit);
  if (json) await write("]}\n");
  else if (count === 0) remark(listing.whenEmpty);
}
