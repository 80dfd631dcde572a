import { setTimeout as sleep } from "node:timers/promises";
import { defer } from "./cleanup.js";

const MAX_CALLS = 50_000;

/** Calls `ask` again and again until `stop`, which resolves to how often each answer came. */
export function startTraffic(ask, { concurrency = 2, pauseMs = 5 } = {}) {
  const counts = {};
  let calls = 0;
  let running = true;
  async function loop() {
    for (; running && calls < MAX_CALLS; await sleep(pauseMs)) {
      const answer = await ask().catch((error) => `error: ${error.message}`);
      counts[answer] = (counts[answer] ?? 0) + 1;
      calls++;
    }
  }
  const done = Promise.all(Array.from({ length: concurrency }, loop));
  async function stop() {
    running = false;
    await done;
    return counts;
  }
  defer(stop);
  /** Resolves after `count` more calls. */
  async function more(count) {
    for (const goal = Math.min(calls + count, MAX_CALLS); running && calls < goal; ) await sleep(10);
  }
  return { stop, more };
}
