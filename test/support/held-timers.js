import { syncBuiltinESMExports } from "node:module";
import timers from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { isMainThread } from "node:worker_threads";
import { MAX_TIMER_MS } from "../../dist/src/util/clock.js";

/**
 * For `startKeyward`: loads this file into the program. There a sleep of `sleepMs` logs "sleep_held" and lasts until
 * `endSleep`, and a timeout of `timeoutMs` never comes.
 */
export const holdTimers = ({ sleepMs, timeoutMs }) => ({
  nodeArgs: ["--import", fileURLToPath(import.meta.url)],
  env: { HELD_TIMERS: JSON.stringify({ sleepMs, timeoutMs }) },
});

export const endSleep = (keyward) => void keyward.signal("SIGUSR2");

if (process.env.HELD_TIMERS && isMainThread) {
  const { sleepMs, timeoutMs } = JSON.parse(process.env.HELD_TIMERS);
  const real = { sleep: timers.setTimeout, setTimeout };
  globalThis.setTimeout = (action, ms, ...args) =>
    real.setTimeout(action, timeoutMs && ms === timeoutMs ? MAX_TIMER_MS : ms, ...args);
  timers.setTimeout = (ms, value, options) => {
    if (!sleepMs || ms !== sleepMs) return real.sleep(ms, value, options);
    const ended = new Promise((resolve) => process.once("SIGUSR2", () => resolve(value)));
    process.stdout.write('{"event":"sleep_held"}\n');
    return ended;
  };
  syncBuiltinESMExports();
}
