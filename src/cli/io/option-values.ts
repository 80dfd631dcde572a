import { type Timestamp, timestampFromMs } from "@bufbuild/protobuf/wkt";
import { z } from "zod";
import { readDurationMs, readInteger } from "../../config/scalars.js";
import { MAX_TIME_MS } from "../../util/time.js";
import { usageError } from "./errors.js";

export function readDuration(flag: string, text: string): number {
  const ms = readDurationMs(text.trim());
  if (ms === undefined || ms <= 0) throw usageError(`${flag}: must be a duration with a unit, such as 90s, 12h or 30d`);
  return ms;
}

export interface ExpiryOptions {
  readonly expiresIn?: string;
  readonly expiresAt?: string;
}

export function readExpiry({ expiresIn, expiresAt }: ExpiryOptions): Timestamp {
  if (expiresIn !== undefined) {
    const atMs = Date.now() + readDuration("--expires-in", expiresIn);
    if (atMs > MAX_TIME_MS) throw usageError("--expires-in: must end before the year 10000");
    return timestampFromMs(atMs);
  }
  if (expiresAt === undefined) throw usageError("--expires-in or --expires-at is required");
  // A time without a zone means something else on each machine.
  const time = expiresAt.trim().toUpperCase().replace(" ", "T");
  if (!z.iso.datetime({ offset: true }).safeParse(time).success) {
    throw usageError("--expires-at: must be an RFC 3339 time with its zone, such as 2031-01-31T00:00:00Z");
  }
  return timestampFromMs(Date.parse(time));
}

/** To the service an empty filter means all, which a script with an unset variable never wants. */
export function readFilter(flag: string, text: string | undefined): string {
  if (text === "") throw usageError(`${flag}: must not be empty`);
  return text ?? "";
}

export function readLimit(text: string | undefined): number {
  const limit = text === undefined ? Number.POSITIVE_INFINITY : readInteger(text, 1, Number.MAX_SAFE_INTEGER);
  if (limit === undefined) throw usageError("--limit: must be a whole number above 0");
  return limit;
}
