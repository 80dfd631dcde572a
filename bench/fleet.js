// How long news takes to cross a fleet of three replicas, beside a bare message through the same Redis.
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";
import { defer } from "../test/support/cleanup.js";
import { grpcClient, watchKeys } from "../test/support/grpc.js";
import { ADMIN_TOKEN, runCli, startKeyward, writeConfig } from "../test/support/keyward.js";
import { startProvider } from "../test/support/provider.js";
import { startRedis } from "../test/support/redis.js";
import { createKey } from "../test/support/tokens.js";
import { median, printTable, whole } from "./support/measure.js";

const REPLICAS = 3;
const GIVE_UP_MS = 10_000;
/** Between rounds, so that each begins on an idle fleet. */
const PAUSE_MS = 20;

/** Asks again at once until `holds`. Resolves to the time of that answer. */
async function when(what, holds) {
  for (const deadline = performance.now() + GIVE_UP_MS; performance.now() < deadline; ) {
    if (await holds()) return performance.now();
  }
  throw new Error(`${what} took more than ${GIVE_UP_MS} ms`);
}

async function startFleet(url) {
  const provider = await startProvider();
  const config = { issuers: [provider.issuer()], redis: { url }, store: "redis", admin: { token: ADMIN_TOKEN } };
  const { code, stderr } = await runCli(["store", "init", "--config", writeConfig(config)]);
  if (code !== 0) throw new Error(stderr);
  async function startReplica() {
    const keyward = await startKeyward(config);
    await when("getting ready", async () => (await keyward.status("/readyz")) === 200);
    const client = grpcClient(keyward.address);
    const watch = watchKeys(keyward.address);
    await once(watch.stream, "data", { signal: AbortSignal.timeout(GIVE_UP_MS) });
    return { ...keyward, watch, reason: async (token) => (await client.call("Verify", { token })).reason };
  }
  return { provider, replicas: await Promise.all(Array.from({ length: REPLICAS }, startReplica)) };
}

async function bareMessage(url) {
  const [publisher, subscriber] = [new Redis(url), new Redis(url)];
  for (const client of [publisher, subscriber]) defer(() => client.disconnect());
  await subscriber.subscribe("bare");
  return async () => {
    const heard = once(subscriber, "message", { signal: AbortSignal.timeout(GIVE_UP_MS) });
    const startMs = performance.now();
    await Promise.all([heard, publisher.publish("bare", "")]);
    return performance.now() - startMs;
  };
}

/** From the RPC's return until both others have denied, so it includes at least one Verify. */
async function revocation(provider, [first, ...others]) {
  const jti = randomUUID();
  const token = await provider.keys[0].sign({ jti });
  for (const { reason } of others) if (await reason(token)) throw new Error("a good token was denied");
  const expiresAt = new Date(Date.now() + 3_600_000).toISOString();
  const answer = await first.admin("RevokeToken", { issuer: "corp", jti, expiresAt });
  const startMs = performance.now();
  if (!answer.revocation) throw new Error(`RevokeToken failed: ${answer.message}`);
  const denied = ({ reason }) => when("a revocation", async () => (await reason(token)) === "token_revoked");
  return Math.max(...(await Promise.all(others.map(denied)))) - startMs;
}

/** From the provider's answer to one replica until the subscribers of both others have the new key. */
async function rotation(provider, [first, ...others]) {
  const key = createKey();
  let startMs;
  provider.keys = [key];
  provider.behave = (_request, _response, normally) => {
    startMs ??= performance.now();
    normally();
  };
  const told = ({ watch }) =>
    when("a rotation", async () => {
      const [{ changes }] = await once(watch.stream, "data", { signal: AbortSignal.timeout(GIVE_UP_MS) });
      return changes.some(({ kid }) => kid === key.kid);
    });
  // By RefreshKeys, since the budget for unknown kids allows one rotation in 10 s.
  const [, ...times] = await Promise.all([first.admin("RefreshKeys"), ...others.map(told)]);
  return Math.max(...times) - startMs;
}

export async function run({ quick }) {
  const { url } = await startRedis({ settings: ["appendonly yes"] });
  const { provider, replicas } = await startFleet(url);
  const bare = await bareMessage(url);
  const rounds = quick ? 3 : 100;
  const samples = { bare: [], revocation: [], rotation: [] };
  for (let round = 0; round < rounds; round++) {
    replicas.push(replicas.shift());
    for (const [name, measure] of Object.entries({ bare, revocation, rotation })) {
      await sleep(PAUSE_MS);
      samples[name].push(await measure(provider, replicas));
    }
  }
  function row(label, times) {
    const middle = median(times);
    return [label, whole(middle), whole(Math.max(...times)), whole(middle / median(samples.bare))];
  }
  printTable(
    `A fleet of ${REPLICAS} replicas, ${rounds} rounds`,
    ["", "median, ms", "maximum, ms", "median ÷ bare"],
    [
      row("Bare Redis: publish to subscriber", samples.bare),
      row("RevokeToken returns, to a denial by both others", samples.revocation),
      row("One fetches a new key, to both others' subscribers", samples.rotation),
    ],
  );
  return samples;
}
