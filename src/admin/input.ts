import { ServiceError } from "../service/errors.js";
import { MAX_TIME_MS } from "../util/time.js";

export const MAX_PAGE_SIZE = 100;

export function invalid(field: string, problem: string): ServiceError {
  return new ServiceError("invalid_argument", `${field}: ${problem}`);
}

/** Text that is stored. NUL is refused because it would cut the text short in SQLite. */
export function checkText(
  field: string,
  value: string,
  { max, optional = false }: { max: number; optional?: boolean },
): string {
  if (value === "" && !optional) throw invalid(field, "is required");
  if (value.length > max) throw invalid(field, `must have at most ${max} characters`);
  if (value.includes("\0") || !value.isWellFormed()) throw invalid(field, "must be well-formed text without NUL");
  return value;
}

export function checkTimeAfter(field: string, valueMs: number | undefined, earliestMs: number): number {
  if (valueMs === undefined) throw invalid(field, "is required");
  if (!(valueMs <= MAX_TIME_MS)) throw invalid(field, "must be before the year 10000");
  if (valueMs <= earliestMs) throw invalid(field, "must be in the future");
  return valueMs;
}

export interface PageRequest {
  readonly pageSize: number;
  readonly pageToken: string;
}

/** A page token is the key of the last entry that was looked at. */
export function checkPage({ pageSize, pageToken }: PageRequest, isKey: (text: string) => boolean) {
  if (pageSize < 0) throw invalid("page_size", "must not be negative");
  if (pageToken !== "" && !isKey(pageToken)) throw invalid("page_token", "is not from an earlier page of this list");
  return { size: Math.min(pageSize || MAX_PAGE_SIZE, MAX_PAGE_SIZE), after: pageToken || undefined };
}
