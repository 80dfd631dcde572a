import { randomUUID } from "node:crypto";
import { expect } from "vitest";
import { loadConfig } from "../../dist/src/config/load.js";
import { initStore, openStore } from "../../dist/src/store/open.js";
import { defer } from "./cleanup.js";
import { ADMIN_TOKEN, startKeyward, writeConfig } from "./keyward.js";
import { startProvider } from "./provider.js";
import { AUDIENCE, ISSUER } from "./tokens.js";
import { startTraffic } from "./traffic.js";

/** The fleet's timeouts are shares of these. They are long, so that a busy machine is not taken for a failure. */
export const PATIENT = { unknown_kid_wait: "20s", timeout: "20s" };

export const STORED = {
  store: "redis",
  admin: { token: ADMIN_TOKEN },
  api_keys: { issuer: "https://keys.example/jwks", audience: AUDIENCE },
};

const ISSUERS = [{ name: "corp", issuer: ISSUER, audience: AUDIENCE, keys: { url: "http://127.0.0.1:1/jwks" } }];

export const resolveConfig = (config) => loadConfig({ config: writeConfig({ issuers: ISSUERS, ...config }) }, {});

/** Starts a store under a prefix of its own. */
export async function createStore(redis) {
  const prefix = randomUUID();
  const config = await resolveConfig({ store: "redis", redis: { prefix, timeout: "10s", ...redis } });
  await initStore(config);
  return {
    config,
    key: (name) => `{${config.redis.prefix}}:store:${name}`,
    async open() {
      const store = await openStore(config);
      defer(store.close);
      return store;
    },
  };
}

export const untilReady = (replica) => expect.poll(() => replica.status("/readyz")).toBe(200);

export async function startReady(config) {
  const replica = await startKeyward(config);
  await untilReady(replica);
  return replica;
}

/** Three replicas and their provider; with `store: redis`, the store is started first. */
export async function startFleet(redis, { refresh, ...rest } = {}) {
  const provider = await startProvider();
  const config = {
    issuers: [provider.issuer({ refresh: { ...PATIENT, ...refresh } })],
    redis: { prefix: randomUUID(), timeout: "2s", ...redis },
    ...rest,
  };
  if (config.store === "redis") await initStore(await resolveConfig(config));
  const replicas = await Promise.all([startReady(config), startReady(config), startReady(config)]);
  const onAll = (ask) => Promise.all(replicas.map(ask));
  return {
    provider,
    config,
    replicas,
    onAll,
    verdicts: (token) => onAll((replica) => replica.verdict(token)),
    /** Waits until `read` gives `expected` for the Health of each replica. */
    untilHealth: (read, expected) =>
      expect
        .poll(() => onAll(async ({ rpc }) => read(await rpc("Health"))), { timeout: 40_000 })
        .toEqual(thrice(expected)),
  };
}

export const thrice = (value) => [value, value, value];

export const SERVING = "HEALTH_STATUS_SERVING";
export const DEGRADED = "HEALTH_STATUS_DEGRADED";

/**
 * Sends tokens to the replicas in turn; `cases` holds pairs of a token and its right verdict. Both lists may change.
 * `end` fails the test if any verdict was wrong.
 */
export function checkTraffic(replicas, cases) {
  let turn = 0;
  const traffic = startTraffic(
    async () => {
      const at = turn++;
      const [token, expected] = cases[Math.floor(at / replicas.length) % cases.length];
      const verdict = await replicas[at % replicas.length].verdict(token);
      return verdict === expected ? "right" : `${verdict} in place of ${expected}`;
    },
    { pauseMs: 15 },
  );
  const round = () => traffic.more(2 * replicas.length * cases.length);
  return {
    round,
    async end() {
      await round();
      expect(Object.keys(await traffic.stop())).toEqual(["right"]);
    },
  };
}

export const inAnHour = () => new Date(Date.now() + 3_600_000).toISOString();

/** Revokes a subject and an API key, and waits until all replicas know. Gives traffic's cases, and the API keys. */
export async function seedStore({ replicas: [first], provider, verdicts }) {
  const create = () => first.admin("CreateApiKey", { subject: "user-3", expiresAt: inAnHour() });
  const [goodKey, revokedKey] = await Promise.all([create(), create()]);
  const revoked = await provider.key.sign({ sub: "user-2" });
  await first.admin("RevokeApiKey", { kid: revokedKey.kid });
  await first.admin("RevokeSubject", { issuer: "corp", subject: "user-2" });
  const cases = [
    [await provider.key.sign(), "allow"],
    [revoked, "token_revoked"],
    [goodKey.token, "allow"],
    [revokedKey.token, "kid_not_found"],
  ];
  for (const [token, verdict] of cases) await expect.poll(() => verdicts(token)).toEqual(thrice(verdict));
  return { cases, goodKey, revokedKey, revoked };
}
