// Load from pace, the generator in bench/pace. It runs on the core of this process.
import { runProcess } from "../../test/support/process.js";
import { paceProgram } from "./built.js";
import { exact } from "./measure.js";
import { alone } from "./servers.js";

/** Connections, and the calls in flight on each: at the peak rate, and at most when calls are sent on schedule. */
const SHAPES = {
  unary: { connections: 4, atPeak: 32, onSchedule: 1000 },
  stream: { connections: 4, atPeak: 250, onSchedule: 30_000 },
  http1: { connections: 64, atPeak: 1, onSchedule: 1 },
};
/** No server that works is slower, even with new tokens. */
const LEAST_RATE = 1000;

function mustBeAllAllows({ url }, result) {
  const { allowed, refused, lost, failure } = result;
  if (allowed > 0 && refused + lost === 0 && !failure) return result;
  throw new Error(`${url}: ${allowed} calls allowed, ${refused} not allowed, ${lost} lost. ${failure ?? ""}`);
}

/** Calls of one kind to one server. Tokens are drawn at random, or `inOrder` in a cycle across runs. */
export function loadOn(server, kind, tokens, { inOrder = false } = {}) {
  const { mode, path, allow } = kind;
  const { connections, atPeak, onSchedule } = SHAPES[mode];
  const [program, file] = [paceProgram(), tokens.fileFor(kind)];
  const fixed = { port: server.port, mode, path, allow, file, count: tokens.count, connections, "in-flight": atPeak };
  let sent = 0;
  async function pace(settings) {
    const options = Object.entries({ ...fixed, first: inOrder ? sent : undefined, ...settings });
    const args = options.filter(([, value]) => value !== undefined).map((option) => option.join("="));
    const { code, stdout, stderr } = await runProcess(program, args);
    if (code !== 0) throw new Error(`pace, on ${server.url}: ${stderr}`);
    const result = JSON.parse(stdout);
    sent += result.sent;
    return result;
  }
  return {
    /** Sends each token exactly once, starting at number `from`. */
    async eachOnce(from = 0) {
      const calls = tokens.count - from;
      mustBeAllAllows(server, await pace({ first: from, calls, seconds: calls / LEAST_RATE }));
    },
    /** Resolves to allows a second, and throws if any call ends otherwise. */
    async peak(seconds) {
      const result = mustBeAllAllows(server, await pace({ seconds }));
      return result.allowed / result.seconds;
    },
    /** One whole run on schedule. Resolves to its percentiles, with the calls that were `refused` or `lost`. */
    paced: (rate, { leadInSeconds, wholeRunSeconds }) =>
      alone(server, async () => {
        const schedule = { rate, "in-flight": onSchedule };
        if (leadInSeconds > 0) await pace({ ...schedule, seconds: leadInSeconds });
        return { rate, ...(await pace({ ...schedule, seconds: wholeRunSeconds })) };
      }),
  };
}

export const LATENCY_COLUMNS = ["calls a second", "p50, ms", "p99, ms", "p99.9, ms", "max, ms", "lost or not allowed"];

/** A result of `paced`, as cells under `LATENCY_COLUMNS`. */
export function latencyCells({ rate, p50, p99, p999, max, refused, lost, failure }) {
  const problems = [lost > 0 && `${exact(lost)} lost`, refused > 0 && `${exact(refused)} not allowed`, failure];
  const shown = problems.filter(Boolean).join("; ");
  return [exact(rate), ...[p50, p99, p999, max].map((ms) => ms.toFixed(2)), shown ? `**${shown}**` : "0"];
}
