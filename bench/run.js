// `npm run bench -- [--quick] [--chart FILE] [NAME...]`: runs benchmarks, and prints their tables as Markdown.
import { cpus } from "node:os";
import { parseArgs } from "node:util";
import { must } from "../scripts/run.js";
import { findTool, installTools } from "../scripts/tools.js";
import { unwind } from "../test/support/cleanup.js";
import { LOAD_CORE, onCore } from "./support/measure.js";
import { printSizing, writeChart } from "./support/summary.js";

/** Each with the tools that it needs. */
const BENCHMARKS = {
  unary: ["cc", "go-example"],
  "new-tokens": [],
  bulk: [],
  decision: [],
  latency: ["h2load", "ghz"],
  gateway: ["h2load", "haproxy", "envoy"],
  client: [],
  store: [],
  fleet: ["redis-server"],
  memory: [],
};

const { values, positionals } = parseArgs({
  options: { quick: { type: "boolean" }, chart: { type: "string" } },
  allowPositionals: true,
});
const names = positionals.length > 0 ? positionals : Object.keys(BENCHMARKS);
if (!names.every((name) => Object.hasOwn(BENCHMARKS, name))) {
  console.error(`the benchmarks are: ${Object.keys(BENCHMARKS).join(", ")}`);
  process.exit(2);
}
installTools([...new Set(names.flatMap((name) => BENCHMARKS[name]))]);

// This process makes the load, and the load generators that it starts inherit its core.
const [taskset] = values.quick ? [] : onCore(LOAD_CORE);
if (taskset) must(taskset, ["-acp", String(LOAD_CORE), String(process.pid)], { stdio: "ignore" });
console.log(
  `${cpus()[0].model}, Node ${process.version}, ${taskset ? "server and load on a core each" : "not pinned to cores"}`,
);
if (values.quick) console.log("A quick run: its figures mean nothing.");
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => unwind().finally(() => process.exit(1)));

const results = {};
for (const name of names) {
  const missing = BENCHMARKS[name].filter((tool) => !findTool(tool));
  if (missing.length > 0) console.log(`\n${name} was skipped: it needs ${missing.join(" and ")}`);
  else results[name] = await (await import(`./${name}.js`)).run({ quick: values.quick }).finally(unwind);
}
if (results.unary && results.bulk && results["new-tokens"]) printSizing(results);
if (results.unary && results.bulk && values.chart) writeChart(values.chart, results);
