import { BATCH_SIZE, batchPeak } from "./support/batch-load.js";
import { allowReplies, VERIFY_STREAM } from "./support/calls.js";
import { alternate, exact, halfOf, printTable, ratio, timing, whole } from "./support/measure.js";
import { LATENCY_COLUMNS, latencyCells, loadOn } from "./support/pace.js";
import {
  cacheLookups,
  checkDecisions,
  highestMemory,
  MEMORY_COLUMN,
  startPeer,
  startPinnedKeyward,
} from "./support/servers.js";
import { setOf, signerFor, tokenSet } from "./support/tokens.js";

const ALG = "ES256";
const ISSUERS = Array.from({ length: 100 }, (_, index) => `https://is${index + 1000}.example`);

/** A Keyward of its own that has seen each token once. */
async function primed(label, signer, tokens, config) {
  const server = await startPinnedKeyward(signer, config);
  const load = loadOn(server, VERIFY_STREAM, tokens);
  await load.eachOnce();
  return { label, server, tokens, ...load };
}

/** `VerifyStream` by the number of live tokens; and with the fewest, `VerifyBatch` and 100 issuers. */
export async function run({ quick }) {
  const signer = signerFor(ALG);
  const sizes = quick ? [100, 1000] : [5000, 300_000, 1_000_000];
  const streams = [];
  for (const size of sizes) streams.push(await primed("Keyward, `VerifyStream`", signer, tokenSet(ALG, size)));
  const few = streams[0].tokens;
  const batch = await primed(`Keyward, \`VerifyBatch\` of ${BATCH_SIZE}`, signer, few);
  const spread = setOf(
    Array.from({ length: few.count }, (_, at) => signer.mint({ iss: ISSUERS[at % ISSUERS.length] })),
  );
  const keywards = [
    ...streams,
    { ...batch, peak: batchPeak(batch.server, few) },
    await primed(`Keyward, \`VerifyStream\`, ${ISSUERS.length} issuers`, signer, spread, { issuers: ISSUERS }),
  ];
  const bare = await startPeer("bare-http2", await allowReplies(streams[0].server, few.list(1)[0]));
  const contenders = [
    ...keywards,
    { label: "bare `node:http2` stream, hashing", server: bare, tokens: few, ...loadOn(bare, VERIFY_STREAM, few) },
  ];

  const plan = timing(quick);
  const rates = await alternate(
    contenders.map(({ peak }) => peak),
    plan,
  );
  const counts = `${sizes.map(exact).join(" / ")} live ${ALG} tokens`;
  printTable(
    `Streams and batches at their peak rate, ${counts}`,
    ["server", "live tokens", "decisions a second", "÷ the first row", MEMORY_COLUMN],
    contenders.map(({ label, server, tokens }, index) => [
      label,
      exact(tokens.count),
      whole(rates[index]),
      ratio(rates[index], rates[0]),
      highestMemory(server),
    ]),
  );

  const rows = [];
  for (const [index, { server, tokens, paced }] of streams.entries()) {
    const result = await paced(halfOf(rates[index]), plan);
    const misses = (await cacheLookups(server, "miss")) - tokens.count;
    rows.push([exact(tokens.count), ...latencyCells(result), exact(misses), highestMemory(server)]);
  }
  printTable(
    `\`VerifyStream\` at half its peak rate, ${counts}, each row one whole run of ${plan.wholeRunSeconds} s`,
    ["live tokens", ...LATENCY_COLUMNS, "misses since the first pass", MEMORY_COLUMN],
    rows,
  );
  for (const { server, tokens } of keywards) await checkDecisions(server, { live: tokens.count });
  return { stream: rates[0], batch: rates[streams.length] };
}
