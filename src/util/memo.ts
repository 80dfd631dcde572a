/**
 * Enough for the headers and scope lists of many issuers. When it is full it starts afresh, so bad input cannot grow
 * it.
 */
const MAX_ENTRIES = 512;
const MAX_TEXT_LENGTH = 512;

/** Remembers what `read` makes of short texts that come again and again. The results are shared: do not change them. */
export function memoized<T>(read: (text: string) => T): (text: string) => T {
  const known = new Map<string, { readonly text: string; readonly result: T }>();
  let last: { readonly text: string; readonly result: T } | undefined;
  return (text) => {
    // Comparing a long text is quicker than hashing it.
    if (last?.text !== text) last = known.get(text);
    if (last) return last.result;
    const result = read(text);
    if (result === undefined || text.length > MAX_TEXT_LENGTH) return result;
    if (known.size >= MAX_ENTRIES) known.clear();
    // A copy, because a slice of a token would keep the whole token in memory.
    const copy = Buffer.from(text, "utf16le").toString("utf16le");
    known.set(copy, { text: copy, result });
    return result;
  };
}
