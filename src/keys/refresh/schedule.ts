import type { Cancel, Clock } from "../../util/clock.js";

/** When an issuer's next refresh is due, and the timer that starts it. */
export interface Schedule {
  isDue(nowMs: number): boolean;
  setDue(atMs: number): void;
  postpone(byMs: number): void;
  /** Sets the timer for the time that is due, in place of any earlier one. */
  startTimer(): void;
  stopTimer(): void;
}

/** The first refresh is due at once. */
export function createSchedule(clock: Clock, onDue: () => void): Schedule {
  let dueAtMs = 0;
  let setAtMs = 0;
  let cancel: Cancel | undefined;
  return {
    // After the clock was set back the keys' age is unknown, and waiting for `dueAtMs` would add the whole step to it.
    isDue: (nowMs) => nowMs >= dueAtMs || nowMs < setAtMs,
    setDue(atMs) {
      dueAtMs = atMs;
      setAtMs = clock.now();
    },
    postpone(byMs) {
      dueAtMs += byMs;
    },
    startTimer() {
      cancel?.();
      cancel = clock.after(dueAtMs - clock.now(), onDue);
    },
    stopTimer: () => cancel?.(),
  };
}
