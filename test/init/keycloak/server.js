// Starts one real Keycloak for all the tests of this folder. It does not wait for it: other tests run meanwhile.
import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { closeSync, mkdtempSync, openSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { findTool } from "../../../scripts/tools.js";
import { freePort } from "../../support/servers.js";

export default async function setup({ provide }) {
  const command = findTool("keycloak");
  if (!command) return undefined;
  const [port, password] = [await freePort(), randomUUID()];
  const dir = mkdtempSync(join(tmpdir(), "keyward-keycloak-"));
  const logFile = join(dir, "log");
  const log = openSync(logFile, "w");
  const { PATH, HOME, JAVA_HOME } = process.env;
  const listen = ["--http-enabled=true", "--http-host=127.0.0.1", `--http-port=${port}`];
  const child = spawn(command, ["start", "--optimized", "--cache=local", "--hostname-strict=false", ...listen], {
    stdio: ["ignore", log, log],
    detached: true,
    env: {
      ...{ PATH, HOME, JAVA_HOME },
      KC_BOOTSTRAP_ADMIN_USERNAME: "admin",
      KC_BOOTSTRAP_ADMIN_PASSWORD: password,
      // It lives for minutes, so the optimising compiler would cost more than it saves.
      JAVA_OPTS_APPEND: "-XX:TieredStopAtLevel=1",
    },
  });
  closeSync(log);
  const closed = once(child, "close");
  const stop = () => child.exitCode === null && child.signalCode === null && process.kill(-child.pid, "SIGKILL");
  process.once("exit", stop);
  provide("keycloak", { url: `http://127.0.0.1:${port}`, password, logFile });
  return async () => {
    stop();
    await closed;
    rmSync(dir, { recursive: true });
  };
}
