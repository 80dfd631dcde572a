import { readFileSync, statSync } from "node:fs";
import { errorCode } from "./errors.js";
import { decodeText, tidyPem } from "./text.js";

/** No config, key or certificate file is anywhere near this. */
const MAX_FILE_BYTES = 4 * 1024 * 1024;

/** A key, a token or a JWKS that was written where its file's path belongs. */
const CONTENT_FORM = /-----|[\n{]|eyJ[\w-]{8}|[\w+-]{32}=*$/;

/** Throws an error whose message says what is wrong with the file. */
export function readBinaryFile(path: string): Buffer {
  let bytes: Buffer | undefined;
  try {
    if (statSync(path).size <= MAX_FILE_BYTES) bytes = readFileSync(path);
  } catch (error) {
    const code = errorCode(error);
    const cause = { ENOENT: "it does not exist", EACCES: "permission denied", EISDIR: "it is a folder" }[code] ?? code;
    const content = (code === "ENOENT" || code === "ENAMETOOLONG") && CONTENT_FORM.test(path);
    throw new Error(
      content ? "names no file that exists; give a path, not the file's content" : `cannot read ${path}: ${cause}`,
    );
  }
  if (!bytes) throw new Error(`${path} is larger than 4 MiB`);
  return bytes;
}

/** The same, for a file that must hold text. */
export function readTextFile(path: string): string {
  const bytes = readBinaryFile(path);
  const content = decodeText(bytes);
  if (content !== undefined) return tidyPem(content);
  // An ASN.1 sequence.
  throw new Error(
    `${path} is ${bytes[0] === 0x30 ? "DER or PKCS #12; convert it to PEM" : "not UTF-8 or UTF-16 text; save it as UTF-8"}`,
  );
}
