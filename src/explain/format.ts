import { visible } from "../util/text.js";

/** Room for any honest issuer or kid, and too little for a token that is nested in a claim. */
const MAX_VALUE_LENGTH = 160;
const MAX_LISTED = 10;

/** A value from a token, a key set or the config: in quotes if it is a string, short, and with nothing hidden. */
export function quote(value: unknown): string {
  if (value === undefined) return "nothing";
  if (Array.isArray(value)) return `[${listed(value.map((item) => (Array.isArray(item) ? {} : item)))}]`;
  if (typeof value === "object" && value !== null) return "{…}";
  if (typeof value !== "string") return String(value);
  const shown = visible(JSON.stringify(value.slice(0, MAX_VALUE_LENGTH)));
  return value.length > MAX_VALUE_LENGTH ? `${shown}…` : shown;
}

export function listed(values: readonly unknown[]): string {
  const more = values.length - MAX_LISTED;
  return values.slice(0, MAX_LISTED).map(quote).join(", ") + (more > 0 ? ` and ${more} more` : "");
}

export function oneOf(values: readonly unknown[]): string {
  return values.length === 1 ? quote(values[0]) : `one of ${listed(values)}`;
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
}

const UNITS = [
  ["year", 365 * 86_400_000],
  ["day", 86_400_000],
  ["hour", 3_600_000],
  ["minute", 60_000],
] as const;

export function span(ms: number): string {
  const [unit, unitMs] = UNITS.find(([, size]) => ms >= 2 * size) ?? ["second", 1000];
  return counted(Math.floor(ms / unitMs), unit);
}

/** "4 minutes ago", or "in 2 hours". */
export function relative(atMs: number, nowMs: number): string {
  return atMs <= nowMs ? `${span(nowMs - atMs)} ago` : `in ${span(atMs - nowMs)}`;
}

/** How two names that were meant to be equal differ, if it is in a way that people overlook. */
export function nearMiss(found: string, expected: string): string | undefined {
  const ways: [string, (text: string) => string][] = [
    ["a trailing slash", (text) => text.replace(/\/$/, "")],
    ["letter case", (text) => text.toLowerCase()],
    ["white space or an invisible character", (text) => text.replace(/[\p{C}\p{Z}]/gu, "")],
    ["its scheme", (text) => text.replace(/^[a-z]+:\/\//, "")],
    ["its port", (text) => text.replace(/:\d+(?=\/|$)/, "")],
    ["its scheme and a trailing slash", (text) => text.replace(/^[a-z]+:\/\/|\/$/g, "")],
  ];
  return found === expected ? undefined : ways.find(([, plain]) => plain(found) === plain(expected))?.[0];
}
