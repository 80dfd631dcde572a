/**
 * Enough for the headers and scope lists of many issuers. When it is full it starts afresh, so bad input cannot grow
 * it.
 */
const MAX_ENTRIES = 512;
const MAX_TEXT_LENGTH = 512;

/** Remembers what `read` makes of short texts that come again and again. The results are shared: do not change them. */
export function memoized<T>(read: (text: string) => T): (text: string) => T {
  const known = new Map<string, T>();
  return (text) => {
    let result = known.get(text);
    if (result !== undefined) return result;
    result = read(text);
    if (result === undefined || text.length > MAX_TEXT_LENGTH) return result;
    if (known.size >= MAX_ENTRIES) known.clear();
    // A copy, because a slice of a token would keep the whole token in memory.
    known.set(Buffer.from(text, "utf16le").toString("utf16le"), result);
    return result;
  };
}
