import { createVerifier } from "fast-jwt";
import { decide } from "../dist/src/decision/decide.js";
import { AUDIENCE, ISSUER } from "../test/support/tokens.js";
import { createWorld } from "../test/support/world.js";
import { alternate, complain, costOf, exact, printTable, ratio } from "./support/measure.js";
import { decodedParts, signatureCheck } from "./support/signatures.js";
import {
  ALGORITHMS,
  fillerTokens,
  liveTokens,
  MOST_HITS_AMONG_NEW,
  newTokens,
  SMALL_CACHE,
  signerFor,
} from "./support/tokens.js";

async function keywardCost(signer, tokens, config, fillers = []) {
  const { trustStore, cache } = await createWorld({ keys: [signer], ...config });
  for (const token of fillers) decide({ token }, { trustStore, nowMs: Date.now() }, cache);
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
  const row = (label, peer, costs) => [
    label,
    costs.keyward.toFixed(2),
    peer,
    costs.peer.toFixed(2),
    ratio(costs.keyward, costs.peer),
  ];
  const rows = [];
  for (const alg of ALGORITHMS) {
    const [signer, tokens] = [signerFor(alg), newTokens(alg, quick).list()];
    const { cache, measure } = await keywardCost(signer, tokens, { cache: SMALL_CACHE }, fillerTokens(signer, quick));
    const peer = costOf(tokens.map(decodedParts), signatureCheck(signer));
    rows.push(row(`new ${alg} token`, "`crypto.verify`", await alternate({ keyward: measure, peer }, timing)));
    if (!quick && cache.stats.hits > MOST_HITS_AMONG_NEW * cache.stats.misses)
      complain(`${cache.stats.hits} ${alg} tokens were not new`);
  }

  const [signer, live] = [signerFor("RS256"), liveTokens(quick).list()];
  const fastJwt = createVerifier({ key: signer.pem, allowedIss: ISSUER, allowedAud: AUDIENCE, cache: live.length });
  const contenders = {
    keyward: (await keywardCost(signer, live)).measure,
    peer: costOf(live, (token) => fastJwt(token).iss === ISSUER),
  };
  rows.push(row("token seen before", "fast-jwt's cache", await alternate(contenders, timing)));
  const claims = { subject: { from: ["sub", "client_id"] }, permissions: { cel: 'claims.scope.split(" ")' } };
  const mapped = {
    keyward: (await keywardCost(signer, live, { issuer: { claims } })).measure,
    peer: contenders.keyward,
  };
  rows.push(row("token seen before, with claim mappings", "without them", await alternate(mapped, timing)));
  printTable(
    `The decision alone, with new tokens or ${exact(live.length)} live ones`,
    ["work", "Keyward, µs", "peer", "peer, µs", "ratio"],
    rows,
  );
}
