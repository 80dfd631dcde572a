/** Each value of a header, from Node's list of names and values in turn. `name` is in lower case. */
export function valuesOf(raw: readonly string[], name: string): string[] {
  return raw.filter(
    (_, at) => at % 2 === 1 && raw[at - 1]?.length === name.length && raw[at - 1]?.toLowerCase() === name,
  );
}
