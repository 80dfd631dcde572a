// Clients in other languages. Each is given the URLs to open channels to, and then does as its standard input says:
//
//   ID unary DATA URL PATH TIMEOUT_MS     ID send DATA     ID end DATA
//   ID stream DATA URL PATH TIMEOUT_MS    ID cancel DATA
//
// It prints `ID message DATA` for each reply, and `ID CODE DATA` with the call's status and its details. DATA is
// base64, and may be empty.
import { spawn } from "node:child_process";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { findTool } from "../../../../scripts/tools.js";
import { defer } from "../../../support/cleanup.js";
import { decode, encode, pathOf } from "./libraries.js";

function startProgram([command, ...args], taps, { caFile }) {
  const env = { PATH: process.env.PATH, CA_FILE: caFile };
  const child = spawn(command, [...args, ...taps.map(({ url }) => url)], { env });
  defer(() => child.kill("SIGKILL"));
  const calls = [];
  let errors = "";
  child.stdin.on("error", () => {});
  child.stderr.on("data", (chunk) => {
    errors += chunk;
  });
  child.on("close", () => {
    for (const { onStatus } of calls) onStatus(undefined, `${command} has ended: ${errors}`);
  });
  createInterface({ input: child.stdout }).on("line", (line) => {
    const [id, event, data] = line.split(" ");
    const [{ method, onMessage, onStatus }, bytes] = [calls[id], Buffer.from(data, "base64")];
    if (event === "message") onMessage(decode(method, bytes));
    else onStatus(Number(event), bytes.toString());
  });

  return taps.map(({ url }) => (call) => {
    const { method, request, timeoutMs } = call;
    const id = calls.push(call) - 1;
    function tell(command, message, ...rest) {
      const data = message ? encode(method, message).toString("base64") : "";
      child.stdin.write(`${[id, command, data, ...rest].join(" ")}\n`);
    }
    tell(request ? "unary" : "stream", request, url, pathOf(method), timeoutMs);
    return { send: (message) => tell("send", message), end: () => tell("end"), cancel: () => tell("cancel") };
  });
}

export const grpcGo = (...args) => startProgram([findTool("grpc-go")], ...args);

export function grpcJava(...args) {
  const home = findTool("grpc-java");
  const frugal = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"];
  return startProgram(["java", ...frugal, "-cp", `${home}:${home}/*`, "Client"], ...args);
}

export function grpcio(...args) {
  const python = join(dirname(findTool("python-example")), "python");
  return startProgram([python, fileURLToPath(new URL("client.py", import.meta.url))], ...args);
}
