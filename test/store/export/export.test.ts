import { readFileSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { applyExport, checkExport } from "../../../dist/src/store/export/read.js";
import { writeExport } from "../../../dist/src/store/export/write.js";
import { openTestStore, storeFixture } from "../../support/admin.js";
import { defer, tempDir } from "../../support/cleanup.js";
import { apiKeyRecord, revocation } from "../../support/store-contract.js";

/** A header, four revocations, three API keys, and the end. */
const SAMPLE = readFileSync(storeFixture("export.jsonl"), "utf8");
const LINES = SAMPLE.trimEnd().split("\n");

async function fileOf(content) {
  const path = join(tempDir(), "export.jsonl");
  writeFileSync(path, content);
  const file = await open(path);
  defer(() => file.close());
  return file;
}

async function exported(store) {
  const parts = [];
  await writeExport(store, async (text) => void parts.push(text));
  return parts.join("");
}

const everything = (store) => Promise.all([store.listApiKeys({ limit: 5000 }), store.listRevocations({ limit: 5000 })]);
const withoutHeader = (text) => text.slice(text.indexOf("\n"));
const utf16 = (text) => Buffer.from(text, "utf16le");
const edited = (number, members) =>
  LINES.with(number - 1, JSON.stringify({ ...JSON.parse(LINES[number - 1]), ...members })).join("\n");

test("any text survives the round trip, over many pages, in a file of plain ASCII", async () => {
  const texts = fc.sample(fc.string({ unit: "binary" }), 1200).map((text, at) => `${at}${text.replaceAll("\0", "")}`);
  const [from, to] = await Promise.all([openTestStore(), openTestStore()]);
  await from.putApiKeys(texts.map((subject, at) => apiKeyRecord({ subject, revokedAtMs: at % 2 ? 0 : undefined })));
  await from.putRevocations(texts.map((target) => revocation({ kind: "token", target, expiresAtMs: 5 })));
  const text = await exported(from);
  expect(text).not.toMatch(/[^\n -~]/);
  const file = await fileOf(utf16(text.replaceAll("\n", "\r\n")));
  expect(await checkExport(file)).toEqual({ apiKeys: 1200, revocations: 1200 });
  await applyExport(file, to);
  expect(await everything(to)).toEqual(await everything(from));
});

test("an import can be repeated, and never undoes or narrows a revocation", async () => {
  const store = await openTestStore();
  const file = await fileOf(SAMPLE);
  await applyExport(file, store);
  const [records, revocations] = await everything(store);
  for (const { kid } of records) await store.revokeApiKey(kid, 7);
  const later = revocations.map((entry) => ({ ...entry, revokedAtMs: entry.revokedAtMs + 1 }));
  await store.putRevocations([...later, revocation()]);
  const before = await everything(store);
  await applyExport(file, store);
  expect(await everything(store)).toEqual(before);
});

const unescaped = `${LINES.map((line) => JSON.stringify(JSON.parse(line))).join("\n")}\n`;

test.each([
  ["a byte-order mark and CRLF", `\ufeff${SAMPLE.replaceAll("\n", "\r\n")}`],
  ["CR alone", SAMPLE.replaceAll("\n", "\r")],
  ["blank lines, indents and no last newline", `\n ${LINES.join(" \n\n\t")}`],
  ["its escapes resolved", unescaped],
  ["UTF-16LE with a mark", utf16(`\ufeff${unescaped}`)],
  ["UTF-16BE with a mark", utf16(`\ufeff${unescaped}`).swap16()],
  ["UTF-16BE without a mark", utf16(unescaped).swap16()],
])("a file with %s reads the same", async (_, content) => {
  const store = await openTestStore();
  await applyExport(await fileOf(content), store);
  expect(withoutHeader(await exported(store))).toBe(withoutHeader(SAMPLE));
});

test.each([
  ["line 1: the file is empty", ""],
  ["line 1: is not the header", LINES.slice(1).join("\n")],
  ["line 1: is too long", "x".repeat(1_000_000)],
  ["line 1: has format version 2, from a newer Keyward", edited(1, { version: 2 })],
  ["line 1: version: ", edited(1, { version: "1" })],
  ["line 2: type: must be api_key, revocation or end", edited(2, { type: "other" })],
  ["line 2: kind: must be one of", edited(2, { kind: "user" })],
  ["line 3: id: does not fit", edited(3, { target: "other" })],
  ["line 6: kid: must be a UUIDv7", edited(6, { kid: "key-1" })],
  ["line 6: subject: must be well-formed", edited(6, { subject: "\ud800" })],
  ["line 7: revoked_at_ms: is required", edited(7, { revoked_at_ms: undefined })],
  ["line 7: revoked_at_ms: must be a whole number", edited(7, { revoked_at_ms: "yes" })],
  ["line 8: has a member that is not known", edited(8, { revoked: true })],
  ["line 8: is not UTF-8 or UTF-16", Buffer.from(LINES.with(7, LINES[7].replace("\\u00e9", "é")).join("\n"), "latin1")],
  ["line 8: counts 3 API keys and 4 revocations, but the file has 3 and 3", LINES.toSpliced(1, 1).join("\n")],
  ["line 8: the file stops here", LINES.slice(0, -1).join("\r\n")],
  ["line 10: comes after the end line", SAMPLE + SAMPLE],
])("an error is named: %s", async (message, content) => {
  await expect(checkExport(await fileOf(content))).rejects.toThrow(message);
});

test("a file that is cut anywhere is refused", async () => {
  for (const length of fc.sample(fc.nat(SAMPLE.trimEnd().length - 1), 60)) {
    await expect(checkExport(await fileOf(SAMPLE.slice(0, length)))).rejects.toThrow(/^line \d+: /);
  }
});
