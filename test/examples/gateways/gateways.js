import { readFileSync, writeFileSync } from "node:fs";
import { expect } from "vitest";
import { findTool } from "../../../scripts/tools.js";
import { ask, copyExample } from "../../support/gateway.js";
import { startProcess } from "../../support/process.js";
import { freePort } from "../../support/servers.js";

const ENVOY = {
  name: "envoy",
  example: "envoy.yaml",
  args: ({ file }) => ["-c", file, "--concurrency", "1", "--disable-hot-restart"],
};
export const GATEWAYS = [
  { name: "nginx", example: "nginx.conf", args: ({ dir, file }) => ["-p", dir, "-c", file, "-g", "daemon off;"] },
  { name: "caddy", example: "Caddyfile", args: ({ file }) => ["run", "--config", file] },
  ENVOY,
  {
    ...ENVOY,
    title: "envoy with encode_raw_headers",
    edit(source) {
      const [line, indent] = /^( +)failure_mode_allow: false\n/m.exec(source);
      return source.replace(line, `${line}${indent}encode_raw_headers: true\n`);
    },
  },
];

export const listening = (port) => expect.poll(() => ask(port, "/"), { timeout: 50_000 }).toHaveProperty("status");

/** Starts a real gateway with its example config, and resolves to its port. It may not listen yet. */
export async function startGateway({ name, example, args, edit }, keywardPort, appPort) {
  const port = await freePort();
  const copy = copyExample(example, { 8000: port, 8080: keywardPort, 3000: appPort });
  if (edit) writeFileSync(copy.file, edit(readFileSync(copy.file, "utf8")));
  startProcess(findTool(name), args(copy), { cwd: copy.dir, env: { HOME: copy.dir }, group: true });
  return port;
}
