import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { ConfigError } from "../../dist/src/config/errors.js";
import { loadConfig } from "../../dist/src/config/load.js";
import { tempDir } from "./cleanup.js";
import { writeConfig } from "./keyward.js";

/** Loads a config in this process: an object, its text or its bytes. It fetches nothing. */
export function loadWritten(content, env = {}, dir = tempDir()) {
  const file = writeConfig(Buffer.isBuffer(content) ? "" : content, dir);
  if (Buffer.isBuffer(content)) writeFileSync(file, content);
  return loadConfig({ config: file }, env);
}

/** The errors of a load, each without the file's path; none if it succeeds. */
export async function errorsOf(loading) {
  try {
    await loading;
    return [];
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return error.errors.map((error) => error.replace(/^\S*keyward\.yaml:? ?/, ""));
  }
}

export function writeTemp(name, content) {
  const file = join(tempDir(), name);
  writeFileSync(file, content);
  return file;
}
