import { deferredCount, unwind } from "../test/support/cleanup.js";
import { BATCH_SIZE, batchPeak } from "./support/batch-load.js";
import { VERIFY, VERIFY_STREAM } from "./support/calls.js";
import { alternate, exact, halfOf, printTable, ratio, timing, whole } from "./support/measure.js";
import { LATENCY_COLUMNS, latencyCells, loadOn } from "./support/pace.js";
import { checkDecisions, highestMemory, MEMORY_COLUMN, startPeer, startPinnedKeyward } from "./support/servers.js";
import { ALGORITHMS, fillerTokens, newTokens, SMALL_CACHE, setOf, signerFor } from "./support/tokens.js";

const LABELS = {
  bare: "bare `crypto.verify`",
  stream: "Keyward, `VerifyStream`",
  batch: `Keyward, \`VerifyBatch\` of ${BATCH_SIZE}`,
  unary: "Keyward, unary `Verify`",
  fastJwt: "grpc-js with fast-jwt, unary",
};

async function measure(alg, quick) {
  const [signer, tokens, plan] = [signerFor(alg), newTokens(alg, quick), timing(quick)];
  // A server for each style, so that one's tokens are not another's hits.
  const start = () => startPinnedKeyward(signer, { cache: SMALL_CACHE });
  const [stream, batch, unary] = await Promise.all([start(), start(), start()]);
  const keywards = { stream, batch, unary };
  const fillers = setOf(fillerTokens(signer, quick));
  for (const keyward of Object.values(keywards)) await loadOn(keyward, VERIFY_STREAM, fillers).eachOnce();
  const bare = await startPeer("bare-signatures", { alg, count: tokens.count });
  const fastJwt = await startPeer("grpc-fast-jwt", { pem: signer.pem, alg, cache: false });
  const inOrder = (server, kind) => loadOn(server, kind, tokens, { inOrder: true });
  const streamLoad = inOrder(stream, VERIFY_STREAM);
  const contenders = {
    bare: async (seconds) => (await fetch(`${bare.url}/${seconds}`)).json(),
    stream: streamLoad.peak,
    batch: batchPeak(batch, tokens),
    unary: inOrder(unary, VERIFY).peak,
    fastJwt: inOrder(fastJwt, VERIFY).peak,
  };
  const rates = await alternate(contenders, plan);
  const peakRows = Object.entries(rates).map(([name, rate]) => [
    alg,
    LABELS[name],
    whole(rate),
    ratio(rate, rates.bare),
    highestMemory(keywards[name] ?? {}),
  ]);
  const paced = await streamLoad.paced(halfOf(rates.stream), plan);
  for (const keyward of Object.values(keywards)) await checkDecisions(keyward, { allNew: !quick });
  return { count: tokens.count, rates, peakRows, latencyRow: [alg, ...latencyCells(paced), highestMemory(stream)] };
}

/** Every token new, in each call style: each is verified, and put in the cache in the place of another. */
export async function run({ quick }) {
  const results = [];
  for (const alg of quick ? ALGORITHMS.slice(0, 1) : ALGORITHMS) {
    const before = deferredCount();
    results.push({ alg, ...(await measure(alg, quick)) });
    await unwind(before);
  }
  const counts = `${exact(results[0].count)} tokens in a cycle through a cache of ${exact(SMALL_CACHE.tokens)}`;
  printTable(
    `Every token new, at the peak rate, ${counts}`,
    ["algorithm", "server", "tokens a second", "÷ bare `crypto.verify`", MEMORY_COLUMN],
    results.flatMap(({ peakRows }) => peakRows),
  );
  const length = `each row one whole run of ${timing(quick).wholeRunSeconds} s`;
  printTable(
    `Every token new, \`VerifyStream\` at half its peak rate, ${counts}, ${length}`,
    ["algorithm", ...LATENCY_COLUMNS, MEMORY_COLUMN],
    results.map(({ latencyRow }) => latencyRow),
  );
  return Object.fromEntries(results.map(({ alg, rates }) => [alg, rates]));
}
