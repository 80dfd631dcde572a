import { deferredCount, unwind } from "../test/support/cleanup.js";
import { allowReplies, CHECK, VERIFY, VERIFY_STREAM } from "./support/calls.js";
import { alternate, exact, printTable, ratio, timing, whole } from "./support/measure.js";
import { loadOn } from "./support/pace.js";
import {
  checkDecisions,
  highestMemory,
  MEMORY_COLUMN,
  startGrpcGo,
  startPeer,
  startPinnedKeyward,
} from "./support/servers.js";
import { liveTokens, signerFor, tokenSet } from "./support/tokens.js";

const LABELS = {
  keyward: "Keyward",
  onNode: "Keyward, `http2: node`",
  grpcGo: "bare grpc-go, fixed reply",
  bareNode: "bare `node:http2`, fixed reply",
  fastJwt: "grpc-js with cached fast-jwt",
};

/** Prints the peak rates of the servers that are `named`, each started afresh. Resolves to Keyward's. */
async function compare(title, { kind, alg, tokens, named, quick }) {
  const before = deferredCount();
  const signer = signerFor(alg);
  const keyward = await startPinnedKeyward(signer);
  const replies = await allowReplies(keyward, tokens.list(1)[0]);
  const starts = {
    onNode: () => startPinnedKeyward(signer, { http2: "node" }),
    grpcGo: () => startGrpcGo(replies),
    bareNode: () => startPeer("bare-http2", replies),
    fastJwt: () => startPeer("grpc-fast-jwt", { pem: signer.pem, alg, cache: 2 * tokens.count }),
  };
  const servers = { keyward };
  for (const name of named) servers[name] = await starts[name]();
  const keywards = [keyward, servers.onNode].filter(Boolean);
  for (const server of keywards) await loadOn(server, VERIFY_STREAM, tokens).eachOnce();
  if (servers.fastJwt) await loadOn(servers.fastJwt, kind, tokens).eachOnce();

  const contenders = Object.entries(servers).map(([name, server]) => [name, loadOn(server, kind, tokens).peak]);
  const rates = await alternate(Object.fromEntries(contenders), timing(quick));
  printTable(
    `${title}, ${exact(tokens.count)} live ${alg} tokens`,
    ["server", "calls a second", "Keyward's rate ÷ this", MEMORY_COLUMN],
    Object.entries(rates).map(([name, rate]) => [
      LABELS[name],
      whole(rate),
      ratio(rates.keyward, rate),
      highestMemory(servers[name]),
    ]),
  );
  for (const server of keywards) await checkDecisions(server, { live: tokens.count });
  await unwind(before);
  return rates.keyward;
}

/** The peak rate of unary gRPC, with tokens seen before. */
export async function run({ quick }) {
  const few = { alg: "RS256", tokens: liveTokens(quick), quick };
  const named = ["onNode", "grpcGo", "bareNode"];
  const rate = await compare("Unary `Verify`", { ...few, kind: VERIFY, named: [...named, "fastJwt"] });
  await compare("Envoy's `Check`", { ...few, kind: CHECK, named });
  const many = { alg: "ES256", tokens: tokenSet("ES256", quick ? 300 : 300_000), quick };
  await compare("Unary `Verify`", { ...many, kind: VERIFY, named: ["grpcGo"] });
  return { rate, liveCount: few.tokens.count };
}
