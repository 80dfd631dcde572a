// keyward/client against a plain grpc-js client: one Keyward, one connection each, the same tokens.
import { createClient } from "keyward/client";
import { defer } from "../test/support/cleanup.js";
import { grpcClient } from "../test/support/grpc.js";
import { alternate, printTable, rateOf, ratio, timing, whole } from "./support/measure.js";
import { startPinnedKeyward } from "./support/servers.js";
import { signerFor } from "./support/tokens.js";

const TOKENS = 100;
const REQUIRE = { scopes: { all: ["orders.read"] } };

/** Calls a second, with `callers` of them waiting at all times. Each reply must allow the subject of its own token. */
const rateOfCalls = (verify, tokens, callers) =>
  rateOf(async (running) => {
    let calls = 0;
    async function call() {
      while (running()) {
        const { token, subject } = tokens[calls++ % tokens.length];
        const decision = await verify(token);
        if (decision.allow !== true || !decision.verified || decision.principal.subject !== subject)
          throw new Error(`a reply is not the allow that was due: ${decision.reason || "another subject"}`);
      }
    }
    await Promise.all(Array.from({ length: callers }, call));
    return calls;
  });

export async function run({ quick }) {
  const signer = signerFor("RS256");
  const keyward = await startPinnedKeyward(signer);
  const subjects = Array.from({ length: TOKENS }, (_, index) => `user-${index + 1}`);
  const tokens = subjects.map((sub) => ({ subject: sub, token: signer.mint({ sub }) }));
  const ours = createClient({ url: keyward.url });
  defer(ours.close);
  const plain = grpcClient(keyward.address);

  const rows = [];
  for (const callers of [1, 16, 256]) {
    const contenders = {
      shared: rateOfCalls((token) => ours.verify(token, REQUIRE), tokens, callers),
      unary: rateOfCalls((token) => plain.call("Verify", { token, require: REQUIRE }), tokens, callers),
    };
    const { shared, unary } = await alternate(contenders, timing(quick));
    rows.push([callers, whole(shared), whole(unary), ratio(shared, unary)]);
  }
  printTable(
    `Clients, calls a second, ${TOKENS} live RS256 tokens`,
    ["concurrent calls", "`keyward/client`", "grpc-js, unary", "ratio"],
    rows,
  );
}
