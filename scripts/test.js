// `npm test`: sets up, runs every check, then the tests. With arguments, only the tests that vitest finds for them.
// With --node-24, the tests and the program run on that Node.
import { readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { must, run } from "./run.js";
import { findTool, installTools, TOOL_NAMES } from "./tools.js";

const filters = process.argv.slice(2).filter((argument) => argument !== "--node-24");
must(process.execPath, ["scripts/build.js"]);
installTools(TOOL_NAMES);
if (filters.length === 0) {
  must("biome", ["ci", "--error-on-warnings", "--colors=off"]);
  must("depcruise", ["src"]);
  must(process.execPath, ["scripts/check-protos.js"]);
}

const reportFile = join(tmpdir(), `keyward-tests-${process.pid}.json`);
const node = process.argv.includes("--node-24") ? findTool("node-24") : process.execPath;
if (!node) process.exit(1);
const { status } = run(node, [
  "node_modules/vitest/vitest.mjs",
  "run",
  "--reporter=default",
  "--reporter=json",
  `--outputFile.json=${reportFile}`,
  ...filters,
]);
const report = JSON.parse(readFileSync(reportFile, "utf8"));
rmSync(reportFile);

const tests = report.testResults.flatMap((file) => file.assertionResults.map((test) => ({ ...test, file: file.name })));
const skipped = tests.filter((test) => test.status !== "passed" && test.status !== "failed");
// Tests of data that is kept outside the repository are the only ones that CI may skip.
const forbidden = process.env.CI === "true" ? skipped.filter((test) => !test.file.endsWith(".shared.test.ts")) : [];
for (const test of forbidden) console.error(`skipped under CI=true: ${test.fullName}`);
console.log(`${report.numPassedTests} passed, ${report.numFailedTests} failed, ${skipped.length} skipped`);
process.exit(status === 0 && forbidden.length === 0 ? 0 : 1);
