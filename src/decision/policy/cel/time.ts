import { CelScalar, type CelValue, celFunc, celMethod, objectType } from "@bufbuild/cel";
import { create } from "@bufbuild/protobuf";
import { DurationSchema, type Timestamp, TimestampSchema } from "@bufbuild/protobuf/wkt";
import { LRUCache } from "lru-cache";
import { callLibrary } from "./library.js";
import { ROUNDED, withSureWholePart } from "./rounded.js";

const { DOUBLE, DYN, INT, STRING } = CelScalar;
const TIMESTAMP = objectType(TimestampSchema);
const DURATION = objectType(DurationSchema);

/** CEL's range of timestamps: the years 1 to 9999. */
const MIN_SECONDS = -62_135_596_800;
const MAX_SECONDS = 253_402_300_799;
const DAY_MS = 86_400_000;

/** Seconds since 1970, as in CEL's other implementations and in JWTs. The library's own takes milliseconds. */
function fromSeconds(value: number | bigint): Timestamp {
  const seconds = Math.floor(Number(value));
  if (!(seconds >= MIN_SECONDS && seconds <= MAX_SECONDS)) throw new Error("the time is out of range");
  // A double holds a time of our day to the microsecond.
  const micros = Math.min(Math.round((Number(value) - seconds) * 1e6), 999_999);
  return create(TimestampSchema, { seconds: BigInt(seconds), nanos: micros * 1000 });
}

/** The library's own turns February 30 into a day in March, and 24:00 into the next day. */
function parseTimestamp(text: string): CelValue {
  const timestamp = callLibrary("timestamp", [text]);
  const written = text.slice(0, "2000-01-01T00:00:00".length);
  if (!new Date(`${written}Z`).toISOString().startsWith(written)) throw new Error("there is no such time");
  return timestamp;
}

/** The library's own takes "" and "-" for no time at all, and knows only one of the two letters for micro. */
function parseDuration(text: string): CelValue {
  if (!/\d/.test(text)) throw new Error("the text is not a duration");
  return callLibrary("duration", [text.replaceAll("\u03bc", "\u00b5")]);
}

/** Writes a timestamp or a duration, without zeros at the end of its fraction. */
export function timeToString(time: CelValue): string {
  return String(callLibrary("string", [time])).replace(/(\.\d*[1-9])0+(?=[Zs]$)/, "$1");
}

const OFFSET = /^([+-]?)([01]\d|2[0-3]):([0-5]\d)(?::(\d\d))?$/;
/** A zone may come from a claim, so their number is bounded. */
const zones = new LRUCache<string, Intl.DateTimeFormat>({
  max: 64,
  memoMethod: (timeZone) => new Intl.DateTimeFormat("en-US", { timeZone, timeZoneName: "longOffset" }),
});

/** Seconds east of UTC, in a zone that is given by its IANA name or as an offset. */
function offsetSeconds(zone: string, epochMs: number): number {
  const offset = /^[a-z]/i.test(zone) ? zones.memo(zone).format(epochMs).split("GMT")[1] || "00:00" : zone;
  const parts = OFFSET.exec(offset);
  if (!parts) throw new Error("there is no such time zone");
  const [, sign, hours, minutes, seconds = 0] = parts;
  return (sign === "-" ? -1 : 1) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
}

/** Each reads a date whose UTC fields show the zone's clock. The library's own go through the host's time zone. */
const FIELDS: Record<string, (clock: Date) => number> = {
  getFullYear: (clock) => clock.getUTCFullYear(),
  getMonth: (clock) => clock.getUTCMonth(),
  getDate: (clock) => clock.getUTCDate(),
  getDayOfMonth: (clock) => clock.getUTCDate() - 1,
  getDayOfWeek: (clock) => clock.getUTCDay(),
  getDayOfYear: (clock) => (clock.getTime() - new Date(clock).setUTCMonth(0, 1)) / DAY_MS,
  getHours: (clock) => clock.getUTCHours(),
  getMinutes: (clock) => clock.getUTCMinutes(),
  getSeconds: (clock) => clock.getUTCSeconds(),
  getMilliseconds: (clock) => clock.getUTCMilliseconds(),
};

const getters = Object.entries(FIELDS).flatMap(([name, read]) => {
  function get(this: CelValue<typeof TIMESTAMP>, zone?: string): bigint {
    const epochMs = Number(this.message.seconds) * 1000 + Math.floor(this.message.nanos / 1e6);
    return BigInt(read(new Date(epochMs + (zone === undefined ? 0 : offsetSeconds(zone, epochMs) * 1000))));
  }
  return [celMethod(name, TIMESTAMP, [], INT, get), celMethod(name, TIMESTAMP, [STRING], INT, get)];
});

export const timeFunctions = [
  ...[INT, DOUBLE].map((type) => celFunc("timestamp", [type], TIMESTAMP, fromSeconds)),
  celFunc("timestamp", [ROUNDED], TIMESTAMP, (value) => fromSeconds(withSureWholePart(value))),
  celFunc("timestamp", [STRING], DYN, parseTimestamp),
  celFunc("duration", [STRING], DYN, parseDuration),
  ...[TIMESTAMP, DURATION].map((type) => celFunc("string", [type], STRING, timeToString)),
  ...getters,
];
