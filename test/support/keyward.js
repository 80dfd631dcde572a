import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { stringify } from "yaml";
import { tempDir } from "./cleanup.js";
import { WITH_HTTP2 } from "./http2.js";
import { runProcess, startProcess } from "./process.js";

export const BIN = fileURLToPath(new URL("../../bin/keyward.js", import.meta.url));
export const ADMIN_TOKEN = "admin-token-for-tests-0123456789abcdef";

/** Runs the built program to its end. */
export const runCli = (args, options) => runProcess(process.execPath, [BIN, ...args], options);

/** Writes a config, an object or its text, and returns the file's path. An object listens on a free port. */
export function writeConfig(config, dir = tempDir()) {
  const file = join(dir, "keyward.yaml");
  writeFileSync(
    file,
    typeof config === "string" ? config : stringify({ listen: "127.0.0.1:0", ...WITH_HTTP2, ...config }),
  );
  return file;
}

/** Calls over Connect with JSON. Each resolves to the body, which for an error is `{ code, message }`. */
export function jsonClient(url) {
  async function post(path, body, headers) {
    const init = {
      method: "POST",
      body: JSON.stringify(body),
      headers: { "content-type": "application/json", ...headers },
    };
    return (await fetch(`${url}/${path}`, init)).json();
  }
  const rpc = (method, body = {}, headers = {}) => post(`keyward.v1.AuthService/${method}`, body, headers);
  return {
    rpc,
    verify: (token, require, rest) => rpc("Verify", { token, require, ...rest }),
    /** `allow`, or the reason for the denial. */
    verdict: async (token, require) => {
      const decision = await rpc("Verify", { token, require });
      return decision.allow === true ? "allow" : (decision.reason ?? decision.code);
    },
    admin: (method, body = {}, token = ADMIN_TOKEN) =>
      post(`keyward.v1.AdminService/${method}`, body, { authorization: `Bearer ${token}` }),
    status: async (path) => {
      const response = await fetch(url + path);
      await response.arrayBuffer();
      return response.status;
    },
    /** The sum of a metric's series that have these labels. */
    async metric(name, labels = {}) {
      const lines = (await (await fetch(`${url}/metrics`)).text()).split("\n");
      const series = lines.filter((line) => line.startsWith(`${name}{`) || line.startsWith(`${name} `));
      const wanted = series.filter((line) =>
        Object.entries(labels).every(([label, value]) => line.includes(`${label}="${value}"`)),
      );
      return wanted.length === 0 ? undefined : wanted.reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
    },
  };
}

/**
 * Starts the built program, and resolves when it listens. Without a config, it is set up from `env`.
 * `wrap` is a command to run it under; `nodeArgs` go to Node.
 */
export async function startKeyward(config, { env, dir = tempDir(), args = [], wrap = [], nodeArgs = [] } = {}) {
  const file = config && writeConfig(config, dir);
  const [command, ...rest] = [
    ...wrap,
    process.execPath,
    ...nodeArgs,
    BIN,
    "serve",
    ...(file ? ["--config", file] : []),
    ...args,
  ];
  const child = startProcess(command, rest, { cwd: dir, env: { METADATA_SERVER_DETECTION: "none", ...env } });
  const listening = JSON.parse((await child.waitFor(/^\{.*"event":"listening".*\}$/m))[0]);
  const lines = () =>
    child
      .stdout()
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  return {
    ...child,
    ...jsonClient(listening.url),
    dir,
    file,
    url: listening.url,
    address: listening.listen,
    port: Number(listening.listen.split(":").at(-1)),
    publicUrl: listening.public_url,
    /** The log's lines; with `event`, only those. */
    logs: (event) => lines().filter((line) => event === undefined || line.event === event),
    stop: () => child.signal("SIGTERM"),
  };
}
