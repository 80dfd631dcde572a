import { ConfigError } from "./errors.js";

const ASSIGNMENT = /^\s*(?:export\s+)?([A-Za-z_][\w.-]*)\s*=(.*)$/s;
const AFTER_QUOTE = /^\s*(#.*)?$/;

/**
 * Reads `NAME=value` lines. Node's own `parseEnv` silently loses the variable that follows a line of spaces or an
 * indented comment, and a lost variable may be a lost check.
 */
export function parseEnvFile(text: string, file: string): Record<string, string> {
  const lines = text.split(/\r\n?|\n/);
  const variables = new Map<string, string>();
  const errors: string[] = [];
  for (let index = 0; index < lines.length; index++) {
    const line = lines[index] ?? "";
    if (/^\s*(#|$)/.test(line)) continue;
    const place = `${file}:${index + 1}`;
    const [, name, rest = ""] = ASSIGNMENT.exec(line) ?? [];
    let value = rest.trimStart();
    const quote = /^["'`]/.exec(value)?.[0];
    if (name === undefined) errors.push(`${place}: is not NAME=value`);
    else if (/^[“”‘’„]/.test(value)) errors.push(`${place}: ${name}: has curly quotes; use straight ones`);
    else if (quote === undefined) variables.set(name, rest.replace(/\s#.*/s, "").trim());
    else {
      while (closingAt(value) < 0 && index + 1 < lines.length) value += `\n${lines[++index]}`;
      const end = closingAt(value);
      if (end < 0) errors.push(`${place}: ${name}: its quote is never closed`);
      else if (!AFTER_QUOTE.test(value.slice(end + 1)))
        errors.push(`${place}: ${name}: has text after its closing quote`);
      else variables.set(name, quote === '"' ? unescaped(value.slice(1, end)) : value.slice(1, end));
    }
  }
  if (errors.length > 0) throw new ConfigError(errors);
  return Object.fromEntries(variables);
}

/** Where the quote that `value` begins with is closed; negative if it is not. */
function closingAt(value: string): number {
  if (!value.startsWith('"')) return value.indexOf(value.charAt(0), 1);
  return value.replace(/\\./gs, "__").indexOf('"', 1);
}

function unescaped(value: string): string {
  return value.replace(/\\([n"\\])/g, (_, character) => (character === "n" ? "\n" : character));
}
