import { readKeyDocument } from "../jwk/key-document.js";
import type { KeySource } from "../key-source.js";
import { createDocumentReader } from "./cached-document.js";
import type { HttpGet } from "./http-client.js";

export function createUrlSource(url: URL, get: HttpGet): KeySource {
  const readKeys = createDocumentReader(get, readKeyDocument);
  return {
    async fetch({ signal }) {
      const { value, maxAgeMs } = await readKeys(url, signal);
      return { ...value, maxAgeMs };
    },
  };
}
