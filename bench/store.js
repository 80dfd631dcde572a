// A million stored API keys against a thousand: start-up time, memory, and the per-key route on keys not yet in memory.
import { statSync } from "node:fs";
import { join } from "node:path";
import { openSqliteStore } from "keyward/store";
import { Pool } from "undici";
import { v7 as uuidV7 } from "uuid";
import { tempDir } from "../test/support/cleanup.js";
import { startKeyward } from "../test/support/keyward.js";
import { createKey } from "../test/support/tokens.js";
import { onCore, printTable, SERVER_CORE } from "./support/measure.js";

const SMALL = 1000;
const CONNECTIONS = 16;
const FILL_BATCH = 5000;
const FIRST_KEY_MS = Date.UTC(2025, 0, 1);
const CONFIG = { api_keys: { issuer: "https://keys.example/jwks", audience: "orders" } };

const modulus = Buffer.from(createKey({ alg: "RS256" }).jwk.n, "base64url");

/** Making a million key pairs would take days, so each key is one real modulus with its number written into it. */
function recordAt(index) {
  const bytes = Buffer.from(modulus);
  bytes.writeUInt32BE(index, 128);
  const createdAtMs = FIRST_KEY_MS + index;
  return {
    kid: uuidV7({ msecs: createdAtMs, random: modulus.subarray(0, 16) }),
    subject: `user-${index % 50_000}`,
    name: "benchmark",
    scopes: ["orders.read"],
    n: bytes.toString("base64url"),
    e: "AQAB",
    createdAtMs,
    expiresAtMs: Date.UTC(2100, 0, 1),
  };
}

async function fill(count) {
  const dir = tempDir();
  const path = join(dir, "keyward.db");
  const store = await openSqliteStore(path);
  try {
    for (let start = 0; start < count; start += FILL_BATCH) {
      const length = Math.min(FILL_BATCH, count - start);
      await store.putApiKeys(Array.from({ length }, (_, offset) => recordAt(start + offset)));
    }
  } finally {
    await store.close();
  }
  return { dir, count, fileMib: statSync(path).size / 2 ** 20, rounds: [] };
}

/** The time of each request. A key that is stored must come back exactly, and any other must be a 404. */
async function ask(pool, indexes, count) {
  const queue = indexes.map((index) => ({ ...recordAt(index), stored: index < count }));
  const timesMs = [];
  async function caller() {
    while (queue.length > 0) {
      const { kid, n, e, stored } = queue.pop();
      const startMs = performance.now();
      const { statusCode, body } = await pool.request({ method: "GET", path: `/jwks/${kid}/.well-known/jwks.json` });
      const text = await body.text();
      timesMs.push(performance.now() - startMs);
      const right = stored ? text === JSON.stringify({ keys: [{ kty: "RSA", kid, n, e }] }) : statusCode === 404;
      if (!right) throw new Error(`the route gave a wrong answer for ${kid}, with status ${statusCode}`);
    }
  }
  await Promise.all(Array.from({ length: CONNECTIONS }, caller));
  return timesMs;
}

/** A fresh process, which is asked once for each of `requests` keys from all over the store. */
async function measure({ dir, count }, round, requests) {
  const startMs = performance.now();
  const keyward = await startKeyward(CONFIG, { dir, wrap: onCore(SERVER_CORE) });
  if ((await keyward.status("/readyz")) !== 200) throw new Error("the service is not ready");
  const readyMs = performance.now() - startMs;
  const pool = new Pool(keyward.url, { connections: CONNECTIONS });
  const series = (indexAt) => Array.from({ length: requests }, (_, at) => indexAt(at));
  const stride = Math.floor(count / requests);
  // Unknown kids warm up the code and the connections, and leave the cache of keys empty.
  const unknown = series((at) => count + at);
  // 7919 is a prime, so this takes each slice of the store once, out of order.
  const cold = series((at) => ((at * 7919) % requests) * stride + ((round * 101) % stride));
  await ask(pool, unknown, count);
  const timesMs = await ask(pool, cold, count);
  const residentMib = (await keyward.metric("process_resident_memory_bytes")) / 2 ** 20;
  await pool.close();
  await keyward.stop();
  return { readyMs, residentMib, timesMs };
}

const quantile = (values, share) => values.toSorted((a, b) => a - b)[Math.ceil(share * values.length) - 1];
const figure = (rounds, name, share) =>
  quantile(
    rounds.flatMap((round) => round[name]),
    share,
  );

const ROWS = {
  "route, cold key, p50 (ms)": ({ rounds }) => figure(rounds, "timesMs", 0.5),
  "route, cold key, p99 (ms)": ({ rounds }) => figure(rounds, "timesMs", 0.99),
  "start-up until ready (ms)": ({ rounds }) => figure(rounds, "readyMs", 0.5),
  "resident memory (MiB)": ({ rounds }) => figure(rounds, "residentMib", 0.5),
  "file (MiB)": ({ fileMib }) => fileMib,
};

export async function run({ quick }) {
  const [large, rounds, requests] = quick ? [10_000, 1, 250] : [1_000_000, 7, SMALL];
  const stores = [await fill(SMALL), await fill(large)];
  // In turns, so that a noisy moment does not fall on one store alone.
  for (let round = 0; round < rounds; round++) {
    for (const store of stores) store.rounds.push(await measure(store, round, requests));
  }
  const rows = Object.entries(ROWS).map(([name, read]) => {
    const [few, many] = stores.map(read);
    return [name, few.toFixed(1), many.toFixed(1), (many / few).toFixed(2)];
  });
  printTable(
    "API keys in SQLite",
    ["", ...stores.map(({ count }) => `${count.toLocaleString("en-US")} keys`), "ratio"],
    rows,
  );
}
