import { startProvider } from "../test/support/provider.js";
import { CHECK, FORWARD_AUTH, VERIFY, VERIFY_STREAM } from "./support/calls.js";
import { exact, printTable } from "./support/measure.js";
import { loadOn } from "./support/pace.js";
import { checkDecisions, highestMemory, MEMORY_COLUMN, startPinnedKeyward } from "./support/servers.js";
import { signerFor, tokenSet } from "./support/tokens.js";

/** One process with the default config, through every kind of load in turn. */
export async function run({ quick }) {
  const [fewCount, manyCount, allCount, seconds] = quick ? [100, 500, 1000, 0.1] : [5000, 1_000_000, 1_500_000, 10];
  const longSeconds = quick ? seconds : 60;
  const all = tokenSet("ES256", allCount);
  const [few, many] = [all.first(fewCount), all.first(manyCount)];
  // Keys from a URL, as most configs have: the HTTP client takes memory too.
  const signer = signerFor("ES256");
  const keyward = await startPinnedKeyward(signer, { issuers: [(await startProvider({ keys: [signer] })).issuer()] });
  const load = (kind, tokens) => loadOn(keyward, kind, tokens);
  const atPeak = `at its peak rate for ${seconds} s`;
  const stages = [
    ["started", 0, () => {}],
    [`unary \`Verify\` ${atPeak}`, fewCount, () => load(VERIFY, few).peak(seconds)],
    [`Envoy's \`Check\` ${atPeak}`, fewCount, () => load(CHECK, few).peak(seconds)],
    [`forward auth ${atPeak}`, fewCount, () => load(FORWARD_AUTH, few).peak(seconds)],
    ["`VerifyStream`, each token once", manyCount, () => load(VERIFY_STREAM, many).eachOnce()],
    [
      `\`VerifyStream\` at its peak rate for ${longSeconds} s`,
      manyCount,
      () => load(VERIFY_STREAM, many).peak(longSeconds),
    ],
    [
      `\`VerifyStream\`, ${exact(allCount - manyCount)} new tokens more`,
      allCount,
      () => load(VERIFY_STREAM, all).eachOnce(manyCount),
    ],
  ];
  const rows = [];
  for (const [label, count, work] of stages) {
    await work();
    rows.push([label, exact(count), highestMemory(keyward)]);
  }
  printTable(
    `Resident memory of one process, stage after stage, up to ${exact(allCount)} live ES256 tokens`,
    ["stage", "live tokens", MEMORY_COLUMN],
    rows,
  );
  await checkDecisions(keyward);
}
