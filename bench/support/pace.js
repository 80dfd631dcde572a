// Load from pace, the generator in bench/pace. It runs on the core of this process.
import { runProcess } from "../../test/support/process.js";
import { paceProgram } from "./built.js";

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

/** Calls of one kind to one server. Tokens are drawn at random, or `inOrder` in a cycle that goes on from run to run. */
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
    /** One run on schedule. Resolves to its percentiles, with the calls that were `refused` or `lost`. */
    paced: (rate, seconds) => pace({ rate, seconds, "in-flight": onSchedule }),
  };
}
