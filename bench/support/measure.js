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
    ? { rounds: 1, seconds: 0.1, warmUpSeconds: 0, wholeRunSeconds: 0.2 }
    : { rounds: 7, seconds: 1, warmUpSeconds: 2, wholeRunSeconds: 20 };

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

export const whole = (value) => Number(value.toPrecision(3)).toLocaleString("en-US");

export const exact = (count) => count.toLocaleString("en-US");
export const ratio = (value, to) => (value / to).toFixed(2);

/** Says that figures are not what their table claims, and fails the run, which goes on. */
export function complain(message) {
  console.error(`\n**Not valid: ${message}.**`);
  process.exitCode = 1;
}

/** A ratio beside its target. */
export function against(ratio, { atLeast, atMost }) {
  const met = atLeast === undefined ? ratio <= atMost : ratio >= atLeast;
  return [ratio.toFixed(2), `${atLeast === undefined ? `≤ ${atMost}` : `≥ ${atLeast}`}: ${met ? "met" : "**missed**"}`];
}

export function printTable(title, header, rows) {
  const line = (cells) => `| ${cells.join(" | ")} |`;
  console.log([`\n### ${title}\n`, line(header), line(header.map(() => "---")), ...rows.map(line)].join("\n"));
}
