// `npm run fuzz [-- [--seconds N] TARGET...]`: fuzzes the targets in test/fuzz/targets, each in a process of its own.
// The inputs that it learns from, and each that fails, stay in .tools/fuzz/TARGET.
import { hash } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { parseArgs } from "node:util";
import { fuzzFor, startCoverage } from "../test/fuzz/fuzzer.js";
import { ROOT, run } from "./run.js";

/** A target that is this late hangs. */
const GRACE_SECONDS = 60;

const known = readdirSync(join(ROOT, "test/fuzz/targets")).map((file) => basename(file, ".js"));
const { values, positionals } = parseArgs({
  options: { seconds: { type: "string", default: "300" }, child: { type: "boolean" } },
  allowPositionals: true,
});
if (!/^[1-9]\d*$/.test(values.seconds) || positionals.some((name) => !known.includes(name))) {
  console.error(`usage: npm run fuzz -- [--seconds N] [${known.join(" | ")}]...`);
  process.exit(2);
}
const seconds = Number(values.seconds);

async function fuzzHere(name) {
  const home = join(ROOT, ".tools/fuzz", name);
  mkdirSync(join(home, "corpus"), { recursive: true });
  const save = (prefix, input) => {
    const file = join(home, prefix + hash("sha1", input).slice(0, 12));
    writeFileSync(file, input);
    return file;
  };
  const takeCoverage = startCoverage();
  const { seeds, fuzz: target } = await import(`../test/fuzz/targets/${name}.js`);
  const learnt = readdirSync(join(home, "corpus")).map((file) => readFileSync(join(home, "corpus", file)));
  const corpus = [...seeds.map((seed) => Buffer.from(seed)), ...learnt];
  const onNew = (input) => save("corpus/", input);
  const { runs, features, finding } = fuzzFor(seconds, { target, corpus, seed: Date.now(), takeCoverage, onNew });
  console.log(`${name}: ${runs} inputs, ${features} coverage features, a corpus of ${corpus.length}`);
  if (finding) console.error(`${name}: fails on ${save("finding-", finding.input)}\n${finding.error.stack}`);
  return !finding;
}

function fuzzApart(name) {
  const args = ["scripts/fuzz.js", "--child", `--seconds=${seconds}`, name];
  return run(process.execPath, args, { timeout: (seconds + GRACE_SECONDS) * 1000, killSignal: "SIGKILL" }).status === 0;
}

if (values.child) process.exit((await fuzzHere(positionals[0])) ? 0 : 1);
const failed = (positionals.length > 0 ? positionals : known).filter((name) => !fuzzApart(name));
console.log(failed.length === 0 ? "no findings" : `failed or hung: ${failed.join(", ")}`);
process.exit(failed.length === 0 ? 0 : 1);
