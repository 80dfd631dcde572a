import { visible } from "../../util/text.js";

/** Prints lines that may quote a token's claims or a provider's keys, so that a terminal obeys nothing in them. */
export function printLines(lines: readonly string[]): void {
  process.stdout.write(`${lines.map(visible).join("\n")}\n`);
}

/** The escapes of `printLines` are JSON's own, so the data is unchanged. */
export function printReport(data: unknown): void {
  printLines(JSON.stringify(data, null, 2).split("\n"));
}
