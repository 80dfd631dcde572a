import { verify } from "node:crypto";
import { createVerifier } from "fast-jwt";
import { decide } from "../dist/src/decision/decide.js";
import { AUDIENCE, ISSUER } from "../test/support/tokens.js";
import { createWorld } from "../test/support/world.js";
import { cycle } from "./support/grpc-load.js";
import { against, alternate, printTable } from "./support/measure.js";
import { ALGORITHMS, newTokens, signerFor } from "./support/tokens.js";

/** Measures the microseconds that `check` takes for an item. It must return true. */
function costOf(items, check) {
  const next = cycle(items);
  return (seconds) => {
    const startMs = performance.now();
    let count = 0;
    for (; performance.now() - startMs < seconds * 1000; count += 50) {
      for (let index = 0; index < 50; index++) if (check(next()) !== true) throw new Error("a token was not allowed");
    }
    return ((performance.now() - startMs) * 1000) / count;
  };
}

async function keywardCost(signer, tokens, issuer) {
  const { trustStore, cache } = await createWorld({ keys: [signer], issuer });
  return {
    cache,
    measure: costOf(tokens, (token) => decide({ token }, { trustStore, nowMs: Date.now() }, cache).decision.allow),
  };
}

/** The decision alone, in this process, with the cache on. */
export async function run({ quick }) {
  const timing = quick
    ? { rounds: 1, seconds: 0.05, warmUpSeconds: 0 }
    : { rounds: 11, seconds: 0.5, warmUpSeconds: 4 };
  const row = (label, peer, costs, atMost) => [
    label,
    costs.keyward.toFixed(2),
    peer,
    costs.peer.toFixed(2),
    ...against(costs.keyward / costs.peer, { atMost }),
  ];
  const rows = [];
  for (const alg of ALGORITHMS) {
    const [signer, tokens] = [signerFor(alg), newTokens(alg, quick)];
    const parts = tokens.map((token) => [
      Buffer.from(token.slice(0, token.lastIndexOf("."))),
      Buffer.from(token.split(".")[2], "base64url"),
    ]);
    const key = alg === "ES256" ? { key: signer.pair.publicKey, dsaEncoding: "ieee-p1363" } : signer.pair.publicKey;
    const { cache, measure } = await keywardCost(signer, tokens);
    const peer = costOf(parts, ([signed, signature]) =>
      verify(alg === "EdDSA" ? null : "sha256", signed, key, signature),
    );
    rows.push(row(`new ${alg} token`, "`crypto.verify`", await alternate({ keyward: measure, peer }, timing), 1.25));
    if (!quick && cache.stats.hits > 0) throw new Error("some tokens were not new");
  }

  const signer = signerFor("RS256");
  const live = signer.tokens(quick ? 50 : 10_000);
  const fastJwt = createVerifier({ key: signer.pem, allowedIss: ISSUER, allowedAud: AUDIENCE, cache: live.length });
  const contenders = {
    keyward: (await keywardCost(signer, live)).measure,
    peer: costOf(live, (token) => fastJwt(token).iss === ISSUER),
  };
  rows.push(row("token seen before", "fast-jwt's cache", await alternate(contenders, timing), 1));
  const claims = { subject: { from: ["sub", "client_id"] }, permissions: { cel: 'claims.scope.split(" ")' } };
  const mapped = { keyward: (await keywardCost(signer, live, { claims })).measure, peer: contenders.keyward };
  rows.push(row("token seen before, with claim mappings", "without them", await alternate(mapped, timing), 1.1));
  printTable("The decision alone", ["work", "Keyward, µs", "peer", "peer, µs", "ratio", "target"], rows);
}
