import { checkVerifies, startEnvoy, startHaproxy } from "./peers/proxies.js";
import { FORWARD_AUTH, forwardAuthHeaders } from "./support/calls.js";
import { alternate, exact, printTable, ratio, timing, whole } from "./support/measure.js";
import { loadOn } from "./support/pace.js";
import { checkDecisions, highestMemory, MEMORY_COLUMN, startPeer, startPinnedKeyward } from "./support/servers.js";
import { liveTokens, signerFor } from "./support/tokens.js";

/** The peak rate of forward auth over HTTP/1.1 with tokens seen before, beside proxies that verify them themselves. */
export async function run({ quick }) {
  const [signer, tokens] = [signerFor("RS256"), liveTokens(quick)];
  const [token] = tokens.list(1);
  const keyward = await startPinnedKeyward(signer);
  const reply = await fetch(`${keyward.url}/auth`, { headers: forwardAuthHeaders(token) });
  const headers = [...reply.headers].filter(([name]) => !["date", "connection", "keep-alive"].includes(name)).flat();
  const proxies = {
    "HAProxy, `jwt_verify`": await startHaproxy(signer),
    "Envoy, jwt_authn": await startEnvoy(signer, { cachedTokens: 0 }),
    "Envoy, jwt_authn with its token cache": await startEnvoy(signer, { cachedTokens: 2 * tokens.count }),
  };
  for (const proxy of Object.values(proxies)) await checkVerifies(proxy, token);

  const servers = {
    "Keyward, `/auth`": keyward,
    "bare `node:http`, the same reply": await startPeer("bare-http", { headers }),
    ...proxies,
  };
  const contenders = {};
  for (const [label, server] of Object.entries(servers)) {
    const load = loadOn(server, FORWARD_AUTH, tokens);
    await load.eachOnce();
    contenders[label] = load.peak;
  }
  const rates = Object.entries(await alternate(contenders, timing(quick)));
  const [[, ours]] = rates;
  printTable(
    `Forward auth over HTTP/1.1, ${exact(tokens.count)} live RS256 tokens`,
    ["server", "requests a second", "Keyward's rate ÷ this", MEMORY_COLUMN],
    rates.map(([label, rate]) => [label, whole(rate), ratio(ours, rate), highestMemory(servers[label])]),
  );
  await checkDecisions(keyward, { live: tokens.count });
}
