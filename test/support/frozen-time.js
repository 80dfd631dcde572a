import { readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { systemClock } from "../../dist/src/util/clock.js";
import { tempDir } from "./cleanup.js";

/**
 * A time of day for the built program that moves only when told, so that no deadline passes while a test is still
 * looking at what comes before it. Timers run as ever. `options` are for `startKeyward`, and load this file into it.
 */
export function freezeTime() {
  const file = join(tempDir(), "now");
  let nowMs = Date.now();
  function advance(ms) {
    nowMs += ms;
    writeFileSync(`${file}.next`, `${nowMs}`);
    renameSync(`${file}.next`, file);
  }
  advance(0);
  const options = { nodeArgs: ["--import", fileURLToPath(import.meta.url)], env: { FROZEN_TIME_FILE: file } };
  return { options, now: () => nowMs, advance };
}

const { FROZEN_TIME_FILE } = process.env;
if (FROZEN_TIME_FILE) systemClock.now = () => Number(readFileSync(FROZEN_TIME_FILE, "utf8"));
