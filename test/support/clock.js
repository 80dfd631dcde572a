import { systemClock } from "../../dist/src/util/clock.js";

const settle = () => new Promise(setImmediate);

/** A `Clock` that moves only when told. */
export function createTestClock(startMs = Date.UTC(2030, 0, 1)) {
  let nowMs = startMs;
  const timers = new Set();
  return {
    now: () => nowMs,
    after(delayMs, action) {
      const timer = { atMs: nowMs + Math.max(0, delayMs), action };
      timers.add(timer);
      return () => void timers.delete(timer);
    },
    /** Fires the timers on the way in order, and lets promises settle after each. */
    async advance(ms) {
      const untilMs = nowMs + ms;
      for (await settle(); ; await settle()) {
        const [next] = [...timers].filter(({ atMs }) => atMs <= untilMs).sort((a, b) => a.atMs - b.atMs);
        if (!next) break;
        timers.delete(next);
        nowMs = next.atMs;
        next.action();
      }
      nowMs = untilMs;
    },
    /** Sets the time, as NTP or waking from sleep does. Timers keep what is left of their delays. */
    jump(ms) {
      nowMs += ms;
      for (const timer of timers) timer.atMs += ms;
    },
    pending: () => timers.size,
  };
}

/** A `Clock` that runs as the real one does, for work beside a real server, and can also skip ahead. */
export function createSkippingClock() {
  let skippedMs = 0;
  const timers = new Set();
  const now = () => Date.now() + skippedMs;
  function arm(timer) {
    timer.cancel?.();
    timer.cancel = systemClock.after(timer.atMs - now(), () => fire(timer));
  }
  function fire(timer) {
    timer.cancel();
    if (timers.delete(timer)) timer.action();
  }
  return {
    now,
    after(delayMs, action) {
      const timer = { atMs: now() + delayMs, action };
      timers.add(timer);
      arm(timer);
      return () => {
        timers.delete(timer);
        timer.cancel();
      };
    },
    /** Fires the timers that are then due, at once and in order. */
    skip(ms) {
      skippedMs += ms;
      for (const timer of [...timers].sort((a, b) => a.atMs - b.atMs)) {
        if (timer.atMs <= now()) fire(timer);
        else if (timers.has(timer)) arm(timer);
      }
    },
  };
}
