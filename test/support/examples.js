import { join } from "node:path";
import { ROOT } from "../../scripts/run.js";
import { runProcess, startProcess } from "./process.js";

export const examplePath = (...parts) => join(ROOT, "examples", ...parts);

/** Runs one of the Node examples to its end. */
export const runExample = (file, env, input) =>
  runProcess(process.execPath, [examplePath("node", file)], { env, input });

/** Starts one of the Node example servers, and resolves to its port. */
export async function startExample(file, keywardUrl) {
  const env = { KEYWARD_URL: keywardUrl, PORT: "0" };
  const child = startProcess(process.execPath, [examplePath("node", file)], { env });
  return Number((await child.waitFor(/listening on port (\d+)\n/))[1]);
}

/** Runs a step that prepares an example, and throws with its output if it fails. */
export async function prepare(folder, command, args, { path = [], env } = {}) {
  const PATH = [...path, join(ROOT, "node_modules/.bin"), process.env.PATH].join(":");
  const { code, stdout, stderr } = await runProcess(command, args, { cwd: examplePath(folder), env: { PATH, ...env } });
  if (code !== 0) throw new Error(`${command} failed in examples/${folder}:\n${stdout}${stderr}`);
}
