import { availableParallelism } from "node:os";
import { findTool } from "../../scripts/tools.js";

const PINNED = availableParallelism() >= 2 && findTool("taskset");

/** A command prefix that keeps a server on the first core, or the load on the second. */
export const onCore = (core) => (PINNED ? [PINNED, "-c", String(core)] : []);
export const SERVER_CORE = 0;
export const LOAD_CORE = 1;

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

/** How long and how often to measure. A quick run only shows that the benchmark works. */
export const timing = (quick) =>
  quick
    ? { rounds: 1, seconds: 0.1, warmUpSeconds: 0, leadInSeconds: 0, wholeRunSeconds: 0.2 }
    : { rounds: 7, seconds: 1, warmUpSeconds: 2, leadInSeconds: 1, wholeRunSeconds: 20 };

/** Runs the contenders in turn, round after round, so that a noisy moment hits all alike. Resolves to their medians. */
export async function alternate(contenders, { rounds, seconds, warmUpSeconds }) {
  const entries = Object.entries(contenders);
  const samples = new Map(entries.map(([name]) => [name, []]));
  for (const [, measure] of warmUpSeconds > 0 ? entries : []) await measure(warmUpSeconds);
  for (let round = 0; round < rounds; round++) {
    for (const [name, measure] of entries) samples.get(name).push(await measure(seconds));
  }
  return Object.fromEntries([...samples].map(([name, values]) => [name, median(values)]));
}

/** Goes through the items again and again. */
export function cycle(items) {
  let index = 0;
  return () => items[index++ % items.length];
}

/** Turns `work`, which goes on while `running()` and resolves to a count, into a measure of its rate. */
export const rateOf = (work) => async (seconds) => {
  const startMs = performance.now();
  const count = await work(() => performance.now() - startMs < seconds * 1000);
  return count / ((performance.now() - startMs) / 1000);
};

/** Measures the microseconds that `check` takes for an item. It must return true. */
export function costOf(items, check) {
  const next = cycle(items);
  return (seconds) => {
    const startMs = performance.now();
    let count = 0;
    for (; performance.now() - startMs < seconds * 1000; count += 50) {
      for (let index = 0; index < 50; index++) if (check(next()) !== true) throw new Error("a token was not allowed");
    }
    return ((performance.now() - startMs) * 1000) / count;
  };
}

/** Half a peak rate, as a round number. */
export const halfOf = (rate) => Math.ceil(Number((rate / 2).toPrecision(3)));

export const whole = (value) => Number(value.toPrecision(3)).toLocaleString("en-US");

export const exact = (count) => count.toLocaleString("en-US");
export const ratio = (value, to) => (value / to).toFixed(2);

/** Says that figures are not what their table claims, and fails the run, which goes on. */
export function complain(message) {
  console.error(`\n**Not valid: ${message}.**`);
  process.exitCode = 1;
}

export function printTable(title, header, rows) {
  const line = (cells) => `| ${cells.join(" | ")} |`;
  console.log([`\n### ${title}\n`, line(header), line(header.map(() => "---")), ...rows.map(line)].join("\n"));
}
