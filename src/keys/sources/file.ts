import { unwatchFile, watchFile } from "node:fs";
import { readFile, stat } from "node:fs/promises";
import { errorCode } from "../../util/errors.js";
import { MAX_DOCUMENT_BYTES, readKeyDocument } from "../jwk/key-document.js";
import { FetchError, type KeySource } from "../key-source.js";

/** Polled, because change events miss a swapped symlink (Kubernetes) and network file systems. */
const POLL_MS = 500;

export function createFileSource(path: string): KeySource {
  const unreadable = (error: unknown): never => {
    throw new FetchError("unreachable", `cannot read the key file: ${errorCode(error)}`);
  };
  return {
    async fetch({ signal }) {
      const info = await stat(path).catch(unreadable);
      if (!info.isFile()) throw new FetchError("unreachable", "the key file is not a regular file");
      if (info.size > MAX_DOCUMENT_BYTES) throw new FetchError("malformed", "the key file is larger than 1 MiB");
      return readKeyDocument(await readFile(path, { signal }).catch(unreadable));
    },
    watch(onChange) {
      watchFile(path, { interval: POLL_MS, persistent: false }, onChange);
      return () => unwatchFile(path, onChange);
    },
  };
}
