import type { HttpGet } from "./http-client.js";

export type DocumentReader<T> = (url: URL, signal: AbortSignal) => Promise<{ value: T; maxAgeMs: number | undefined }>;

/**
 * Reads a document with `If-None-Match`. Only an answer that parsed is remembered, so a 304 never confirms a bad one.
 */
export function createDocumentReader<T>(get: HttpGet, parse: (body: Buffer) => T): DocumentReader<T> {
  let last: { href: string; etag: string | undefined; value: T; maxAgeMs: number | undefined } | undefined;
  return async (url, signal) => {
    const known = last?.href === url.href ? last : undefined;
    const { body, etag, maxAgeMs } = await get(url, { etag: known?.etag, signal });
    const fresh =
      body === undefined && known
        ? { ...known, maxAgeMs: maxAgeMs ?? known.maxAgeMs }
        : { href: url.href, etag, maxAgeMs, value: parse(body ?? Buffer.alloc(0)) };
    last = fresh;
    return fresh;
  };
}

/** A provider's `max-age` is obeyed down to this, so that `max-age=0` does not mean a fetch loop. */
export const MIN_MAX_AGE_MS = 60_000;

/** How long an answer stays fresh: the configured interval, or a shorter `max-age`. */
export function freshForMs(intervalMs: number, maxAgeMs: number | undefined): number {
  return Math.min(intervalMs, Math.max(MIN_MAX_AGE_MS, maxAgeMs ?? intervalMs));
}
