import { deferredCount, unwind } from "../test/support/cleanup.js";
import { startProvider } from "../test/support/provider.js";
import { createKey } from "../test/support/tokens.js";
import { checkVerifies, startEnvoy } from "./peers/proxies.js";
import { allowReplies, FORWARD_AUTH, VERIFY } from "./support/calls.js";
import { writeLatencyChart } from "./support/chart.js";
import { complain, exact, printTable, timing, whole } from "./support/measure.js";
import { LATENCY_COLUMNS, latencyCells, loadOn } from "./support/pace.js";
import { checkDecisions, highestMemory, MEMORY_COLUMN, startGrpcGo, startPinnedKeyward } from "./support/servers.js";
import { liveTokens, signerFor } from "./support/tokens.js";

const CHART_RATES = [2000, 8000, 25_000, 40_000];
const MAIN_RATES = [8000, 25_000];
/** A quick run has this share of each rate. */
const QUICK_SHARE = 0.01;
/** Beyond this share of its peak rate, a server's latency is only that of its backlog. */
const SUSTAINABLE = 0.9;
const SPARE_KEYS = 200;

/** Shows the server each token, and warms it up at its peak rate. */
async function warmedUp(label, server, kind, { tokens, warmUpSeconds, seconds }) {
  const load = loadOn(server, kind, tokens);
  await load.eachOnce();
  if (warmUpSeconds > 0) await load.peak(warmUpSeconds);
  return { label, server, load, peak: await load.peak(seconds) };
}

/** At each rate, one whole run for each contender in turn. */
async function runsOf(contenders, rates, plan) {
  const runs = [];
  for (const rate of rates.map((full) => full * plan.share)) {
    for (const { label, server, load, peak, mostRate = rate } of contenders) {
      if (rate > mostRate)
        console.log(`\n${label} is left out at ${exact(rate)} a second: its peak is ${whole(peak)}.`);
      else runs.push({ label, ...(await load.paced(rate, plan)), memory: highestMemory(server) });
    }
  }
  return runs;
}

function printRuns(title, runs, { tokens, wholeRunSeconds }) {
  printTable(
    `${title}, ${exact(tokens.count)} live RS256 tokens, each row one whole run of ${wholeRunSeconds} s`,
    ["server", ...LATENCY_COLUMNS, MEMORY_COLUMN],
    runs.toSorted((a, b) => a.rate - b.rate).map((run) => [run.label, ...latencyCells(run), run.memory]),
  );
}

/** Ends what `work` has started. */
async function withServers(work) {
  const before = deferredCount();
  return work().finally(() => unwind(before));
}

async function steadyRuns(plan) {
  const keyward = await startPinnedKeyward(plan.signer);
  const onNode = await startPinnedKeyward(plan.signer, { http2: "node" });
  const grpcGo = await startGrpcGo(await allowReplies(keyward, plan.tokens.list(1)[0]));
  const contenders = [
    await warmedUp("Keyward", keyward, VERIFY, plan),
    await warmedUp("bare grpc-go", grpcGo, VERIFY, plan),
    await warmedUp("Keyward, `http2: node`", onNode, VERIFY, plan),
  ];
  const last = contenders.at(-1);
  last.mostRate = SUSTAINABLE * last.peak;
  const runs = await runsOf(contenders, CHART_RATES, plan);
  for (const server of [keyward, onNode]) await checkDecisions(server, { live: plan.tokens.count });
  return runs;
}

/** Each refresh brings a new key and retires the last, first of all the tokens' own. */
async function rotatingRuns(plan) {
  // Made beforehand, since the provider shares its core with the load.
  const spareKeys = Array.from({ length: SPARE_KEYS }, () => createKey());
  const provider = await startProvider({ keys: [plan.signer] });
  const keyward = await startPinnedKeyward(plan.signer, {
    issuers: [provider.issuer({ refresh: { interval: "1s" } })],
  });
  let rotations = 0;
  provider.behave = (_request, _response, answer) => {
    provider.keys = [spareKeys[rotations++ % SPARE_KEYS]];
    answer();
  };
  const contender = await warmedUp("Keyward, a key rotation every second", keyward, VERIFY, plan);
  const before = rotations;
  const runs = await runsOf([contender], MAIN_RATES, plan);
  const [count, seconds] = [rotations - before, runs.length * plan.wholeRunSeconds];
  if (count < Math.floor(0.8 * seconds)) complain(`the keys were rotated only ${count} times in ${seconds} s`);
  await checkDecisions(keyward, { live: plan.tokens.count });
  return runs;
}

async function forwardAuthRuns(plan) {
  const keyward = await startPinnedKeyward(plan.signer);
  const envoy = await startEnvoy(plan.signer, { cachedTokens: 2 * plan.tokens.count });
  await checkVerifies(envoy, plan.tokens.list(1)[0]);
  const contenders = [
    await warmedUp("Keyward, `/auth`", keyward, FORWARD_AUTH, plan),
    await warmedUp("Envoy, jwt_authn with its token cache", envoy, FORWARD_AUTH, plan),
  ];
  const runs = await runsOf(contenders, MAIN_RATES, plan);
  await checkDecisions(keyward, { live: plan.tokens.count });
  return runs;
}

function linesOf(runs) {
  return [...new Set(runs.map(({ label }) => label))].map((label) => ({
    label,
    points: runs
      .filter((run) => run.label === label)
      .map(({ rate, p99, refused, lost }) => ({ rate, p99, failed: refused + lost })),
  }));
}

/** Latency at fixed rates, of unary gRPC and of forward auth. */
export async function run({ quick, chart }) {
  const tokens = liveTokens(quick);
  const plan = { ...timing(quick), signer: signerFor("RS256"), tokens, share: quick ? QUICK_SHARE : 1 };
  const steady = await withServers(() => steadyRuns(plan));
  const rotating = await withServers(() => rotatingRuns(plan));
  printRuns("Latency of unary `Verify`", [...steady, ...rotating], plan);
  const title = `Unary Verify on one core, ${exact(tokens.count)} live tokens`;
  if (chart) writeLatencyChart(chart, title, linesOf(steady));
  printRuns("Latency of forward auth over HTTP/1.1", await forwardAuthRuns(plan), plan);
}
