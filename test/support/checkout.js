import { execFileSync } from "node:child_process";
import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../../scripts/run.js";
import { toolEnv } from "../../scripts/tools.js";
import { tempDir } from "./cleanup.js";

/** npm's own settings, less those that describe the `npm test` that we run under. It may use only the cache. */
export const offlineNpmEnv = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^(npm_(package|lifecycle|config_(local_)?prefix)|NODE_ENV|KEYWARD_)/.test(name),
    ),
  ),
  ...toolEnv("package-cache"),
  npm_config_offline: "true",
  npm_config_audit: "false",
  npm_config_update_notifier: "false",
};

/** A folder with the project's files as they are now, committed or not, and nothing installed or built. */
export function copyOfCheckout() {
  const dir = tempDir();
  const listed = execFileSync("git", ["ls-files", "--cached", "--others", "--exclude-standard", "-z"], { cwd: ROOT });
  for (const file of listed.toString().split("\0")) {
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(dir, file));
  }
  return dir;
}
