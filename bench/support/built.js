// What the benchmarks make once and keep in .tools: compiled programs, and signed tokens.
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { ROOT, run } from "../../scripts/run.js";
import { findTool, toolEnv } from "../../scripts/tools.js";

const HOME = join(ROOT, ".tools/bench");

/** The path of a file that `make` writes unless it is there. It is named after `inputs`, and never half written. */
export function kept(name, inputs, make) {
  const digest = inputs.reduce((hash, input) => hash.update(input), createHash("sha256")).digest("hex");
  const path = join(HOME, `${name}-${digest.slice(0, 8)}`);
  if (existsSync(path)) return path;
  mkdirSync(HOME, { recursive: true });
  const partial = `${path}.${process.pid}.partial`;
  try {
    make(partial);
    renameSync(partial, path);
  } finally {
    rmSync(partial, { force: true });
  }
  return path;
}

function compiled(name, sources, command, argsFor, env) {
  const contents = sources.map((file) => readFileSync(file));
  return kept(name, contents, (output) => {
    const { status, stderr, error } = run(command, argsFor(output), { env, stdio: "pipe" });
    if (status !== 0) throw new Error(`${name} did not compile: ${error ?? stderr}`);
  });
}

export function paceProgram() {
  const folder = join(ROOT, "bench/pace");
  const sources = readdirSync(folder).map((name) => join(folder, name));
  const units = sources.filter((file) => file.endsWith(".c"));
  return compiled("pace", sources, findTool("cc"), (output) => ["-O2", "-o", output, ...units]);
}

export function grpcGoProgram() {
  const [source, module] = [join(ROOT, "bench/peers/grpc-go.go"), join(ROOT, "examples/go")];
  const argsFor = (output) => ["-C", module, "build", "-o", output, source];
  return compiled("grpc-go", [source, join(module, "go.mod")], "go", argsFor, toolEnv("go-example"));
}
