import { z } from "zod";
import type { Address } from "../util/address.js";
import { isObject } from "../util/json.js";
import { nearest } from "./suggest.js";

// Every scalar arrives as the string that was written, from YAML, JSON and the environment alike. So `version: 1` and
// `audience: 007` keep their text, and `${NAME}` works for any type.

const expected = (what: string) => ({
  error: (issue: { input?: unknown }) => {
    if (issue.input === undefined) return "is required";
    return issue.input === null ? `has no value; give ${what}, or leave the key out` : `must be ${what}`;
  },
});

/** Without the joiners, which some scripts need. */
const INVISIBLE = /(?!\p{Join_Control})\p{Cf}/u;

/** A scalar that `read` turns into a value, or refuses by returning undefined. `schema` describes it to editors. */
function scalar<T>(what: string, read: (text: string) => T | undefined, schema: Record<string, unknown>) {
  return z
    .string(expected(what))
    .meta({ scalar: { ...schema, description: what } })
    .transform((value, context) => {
      const result = read(value.trim());
      // Word processors and chat programs put these in, and YAML takes them for part of the value.
      if (/^\s*[“”‘’„]/.test(value))
        context.addIssue({ code: "custom", message: "has curly quotes; use straight ones" });
      else if (INVISIBLE.test(value.trim()))
        context.addIssue({ code: "custom", message: "has an invisible character; type it again" });
      else if (result === undefined) context.addIssue({ code: "custom", message: `must be ${what}` });
      return result as T;
    });
}

export const text = scalar("a string that is not empty", (value) => value || undefined, {
  type: ["string", "number", "boolean"],
});

export const pattern = (what: string, form: RegExp) =>
  scalar(what, (value) => (form.test(value) ? value : undefined), { type: "string", pattern: form.source });

/** Long enough that it cannot be guessed, if it is random: 128 bits in hex. */
export const MIN_SECRET_LENGTH = 32;
export const secret = pattern(
  `at least ${MIN_SECRET_LENGTH} ASCII characters without spaces; make one with \`openssl rand -hex 32\``,
  new RegExp(`^[!-~]{${MIN_SECRET_LENGTH},1024}$`),
);

/** Safe in a URL path, a header, a metric label and a Redis key. */
export const NAME_FORM = /^[A-Za-z0-9][\w.-]{0,63}$/;
export const name = pattern("1 to 64 letters, digits, '-', '_' or '.', and begin with a letter or digit", NAME_FORM);

const BOOLEANS = new Map([
  ...["true", "yes", "on", "1"].map((word) => [word, true] as const),
  ...["false", "no", "off", "0"].map((word) => [word, false] as const),
]);
export const readBoolean = (value: string): boolean | undefined => BOOLEANS.get(value.trim().toLowerCase());
/** `orElse` names another form that the key may have. */
export const flagOr = (orElse: string) => scalar(`true or false${orElse}`, readBoolean, { type: "boolean" });
export const flag = flagOr("");

export const readInteger = (value: string, min: number, max: number): number | undefined =>
  /^\d+(\.0+)?$/.test(value) && Number(value) >= min && Number(value) <= max ? Number(value) : undefined;

export const integer = (min: number, max: number) =>
  scalar(`a whole number from ${min} to ${max}`, (value) => readInteger(value, min, max), {
    type: "integer",
    minimum: min,
    maximum: max,
  });

export const integerOr = <Word extends string>(word: Word, min: number, max: number) =>
  scalar(
    `${word} or a whole number from ${min} to ${max}`,
    (value) => (value.toLowerCase() === word ? word : readInteger(value, min, max)),
    { anyOf: [{ const: word }, { type: "integer", minimum: min, maximum: max }] },
  );

export const choice = <const Word extends string>(words: readonly Word[]) =>
  scalar(`one of ${words.join(", ")}`, (value) => words.find((word) => word.toLowerCase() === value.toLowerCase()), {
    enum: words,
  });

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const DURATION_FORM = /^(-?\d+(?:\.\d+)?) ?(ms|s|m|h|d)$/;

/** Milliseconds, or undefined if the text is not a number with a unit. */
export function readDurationMs(value: string): number | undefined {
  const [, amount, unit = ""] = DURATION_FORM.exec(value) ?? [];
  return amount === undefined ? undefined : Math.round(Number(amount) * (UNIT_MS[unit] ?? 0));
}

export function duration({ min = "0s", max = "3650d" } = {}) {
  const inRange = (ms: number): boolean => ms >= (readDurationMs(min) ?? 0) && ms <= (readDurationMs(max) ?? 0);
  const read = (value: string): number | undefined => {
    const ms = readDurationMs(value);
    return ms !== undefined && inRange(ms) ? ms : undefined;
  };
  const what = `a duration with a unit (500ms, 3s, 15m, 24h, 30d), from ${min} to ${max}`;
  return scalar(what, read, { type: "string", pattern: DURATION_FORM.source });
}

export function readAddress(value: string): Address | undefined {
  const [, bracketed, plain, digits = ""] = /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d+)$/i.exec(value) ?? [];
  const host = bracketed ?? plain;
  const port = readInteger(digits, 0, 65_535);
  return host === undefined || port === undefined ? undefined : { host, port };
}

export const address = scalar("HOST:PORT, such as 127.0.0.1:8080 or [::1]:8080", readAddress, { type: "string" });

/** One value, or a list of them. */
export const oneOrMore = <T>(item: z.ZodType<T>) =>
  z.preprocess((value) => (typeof value === "string" ? [value] : value), list(item)).meta({ oneOrMore: true });

export const list = <T>(item: z.ZodType<T>, { mayBeEmpty = false } = {}) =>
  z.array(item, expected("a list")).min(mayBeEmpty ? 0 : 1, "must not be empty");

export const mapOf = <T>(item: z.ZodType<T>) => z.record(z.string(), item, expected("a map"));

/** A key that has a short form or a map. Not a union, whose errors would say only that no form fits. */
export function shortOrMap<T>(shortForm: z.ZodType<T>, mapForm: z.ZodType<T>) {
  // For editors.
  const forms = [shortForm, mapForm].map((form) => z.toJSONSchema(form, { io: "input", target: "draft-7" }));
  return z
    .unknown()
    .meta({ forms })
    .transform((value, context): T => {
      const parsed = (isObject(value) ? mapForm : shortForm).safeParse(value);
      for (const issue of parsed.error?.issues ?? []) context.addIssue({ ...issue });
      return parsed.data ?? z.NEVER;
    });
}

/** A map with fixed keys. The message for unknown keys is JSON, so that each can be reported at its own line. */
export function section<Shape extends z.ZodRawShape>(shape: Shape) {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === "unrecognized_keys"
        ? JSON.stringify(issue.keys.map((key) => unknownKeyMessage(key, Object.keys(shape))))
        : expected("a map of settings").error(issue),
  });
}

function unknownKeyMessage(key: string, known: readonly string[]): string {
  const guess = nearest(key, known);
  return guess ? `is not a known key; did you mean ${guess}?` : `is not a known key; known here: ${known.join(", ")}`;
}
