/** The last second that a protobuf Timestamp can hold: the end of the year 9999. */
export const MAX_TIME_MS = 253_402_300_799_000;

/** Rounds down to a whole millisecond that a Timestamp can hold. */
export const clampTimeMs = (ms: number): number => Math.floor(Math.min(Math.max(ms, 0), MAX_TIME_MS));
