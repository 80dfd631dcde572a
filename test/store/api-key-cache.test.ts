import { v7 as uuidV7 } from "uuid";
import { expect, test } from "vitest";
import {
  createApiKeyCache,
  KIDS_PER_QUERY,
  MAX_CACHED_KEYS,
  QUERY_SPACING_MS,
} from "../../dist/src/store/api-key-cache.js";
import { StoreUnavailableError } from "../../dist/src/store/index.js";
import { createTestClock } from "../support/clock.js";
import { apiKeyRecord } from "../support/store-contract.js";
import { createKey } from "../support/tokens.js";

const { n } = createKey({ alg: "RS256" }).jwk;
const MAX_STALE_MS = 300_000;

/** The cache over a store that notes its queries. `afterRead` runs between reading the rows and answering. */
function setUp() {
  const clock = createTestClock();
  const records = new Map();
  const status = { syncedAtMs: clock.now(), error: undefined };
  const store = {
    queries: [],
    afterRead: () => {},
    async getApiKeys(kids) {
      store.queries.push(kids.length);
      const found = kids.flatMap((kid) => records.get(kid) ?? []);
      await store.afterRead();
      return found;
    },
  };
  const revocationCache = { status: () => status, subjectRevokedAtMs: () => undefined };
  const cache = createApiKeyCache({ store, clock, revocationCache: () => revocationCache, maxStaleMs: MAX_STALE_MS });
  function put(overrides) {
    const record = apiKeyRecord({ n, ...overrides });
    records.set(record.kid, record);
    return record.kid;
  }
  /** Moves the clock until `work` settles. */
  async function finish(work) {
    let settled = false;
    const done = Promise.allSettled([work]).then(() => (settled = true));
    while (!settled) await clock.advance(1);
    return done.then(() => work);
  }
  return { clock, store, status, cache, put, finish, peek: (kid) => cache.peek(kid, clock.now()) };
}

test("a key in use is read once, however many ask for it", async () => {
  const { store, cache, put, peek, finish } = setUp();
  const kid = put();
  expect(peek(kid)).toBeUndefined();
  await finish(Promise.all(Array.from({ length: 100 }, () => cache.load(kid))));
  for (let call = 0; call < 100; call++) expect(await cache.getApiKey(kid)).toEqual({ n, e: "AQAB" });
  expect(peek(kid)).toMatchObject({ kid });
  expect(store.queries).toEqual([1]);
});

test("a kid that cannot be ours costs no query, and an unknown one a single query", async () => {
  const { store, cache, finish } = setUp();
  const unknown = uuidV7();
  for (const kid of ["key-1", unknown.toUpperCase(), unknown, unknown]) {
    expect(await finish(cache.getApiKey(kid))).toBeUndefined();
  }
  expect(store.queries).toEqual([1]);
});

test("a flood of unknown kids is paced and bounded, and evicts no key in use", async () => {
  const { clock, store, cache, put, peek, finish } = setUp();
  const kid = put();
  await finish(cache.load(kid));
  const startMs = clock.now();
  for (let wave = 0; wave < 2; wave++) {
    const waits = Array.from({ length: 10_500 }, () => cache.load(uuidV7()));
    expect(waits.filter((wait) => wait === "overloaded")).toHaveLength(500);
    expect(await cache.getApiKey(kid)).toBeDefined();
    await finish(Promise.all(waits));
  }
  expect(store.queries).toEqual([1, ...Array(20_000 / KIDS_PER_QUERY).fill(KIDS_PER_QUERY)]);
  expect(clock.now() - startMs).toBeGreaterThanOrEqual((store.queries.length - 2) * QUERY_SPACING_MS);
  expect(peek(kid)).toMatchObject({ kid });
});

test("the cache is bounded, and drops the key that was used longest ago", async () => {
  const { cache, put, peek, finish } = setUp();
  const [used, idle] = [put(), put()];
  await finish(Promise.all([cache.load(used), cache.load(idle)]));
  peek(used);
  await finish(Promise.all(Array.from({ length: MAX_CACHED_KEYS - 1 }, () => cache.load(put()))));
  expect([peek(used)?.kid, peek(idle)]).toEqual([used, undefined]);
});

test.each([
  ["that key", (kid) => kid],
  ["all keys", () => undefined],
])("a read that a revocation overtakes is not believed, when the change names %s", async (_, named) => {
  const { store, cache, put, peek, finish } = setUp();
  const kid = put();
  store.afterRead = () => {
    store.afterRead = () => {};
    put({ kid, revokedAtMs: 1 });
    cache.forget(named(kid));
  };
  expect(await finish(cache.getApiKey(kid))).toBeUndefined();
  expect(peek(kid)).toBe("unknown");
});

test("a new key is served although the news of its creation comes with the answer", async () => {
  for (let lag = 0; lag < 12; lag++) {
    const { store, cache, put, finish } = setUp();
    const kid = put();
    store.afterRead = () => {
      store.afterRead = () => {};
      let news = Promise.resolve();
      for (let hop = 0; hop < lag; hop++) news = news.then();
      news.then(() => cache.forget(kid));
    };
    expect(await finish(cache.getApiKey(kid))).toEqual({ n, e: "AQAB" });
  }
});

test("a kid that was unknown is found once it is imported", async () => {
  const { cache, put, finish } = setUp();
  const kid = uuidV7();
  expect(await finish(cache.getApiKey(kid))).toBeUndefined();
  cache.forget(put({ kid }));
  expect(await finish(cache.getApiKey(kid))).toBeDefined();
});

test.each([
  ["fails", () => Promise.reject(new StoreUnavailableError("down"))],
  ["hangs", () => new Promise(() => {})],
])("a store that %s makes a key unavailable, and not unknown", async (_, afterRead) => {
  const { store, cache, put, peek, finish } = setUp();
  const kid = put();
  store.afterRead = afterRead;
  await expect(finish(cache.getApiKey(kid))).rejects.toThrow(StoreUnavailableError);
  expect(peek(kid)).toBeUndefined();
});

test("in an outage, a cached key verifies until max_stale, but is not handed out", async () => {
  const { status, cache, put, finish } = setUp();
  const kid = put();
  await finish(cache.load(kid));
  status.error = new StoreUnavailableError("down");
  await expect(cache.getApiKey(kid)).rejects.toThrow("down");
  expect(cache.peek(kid, status.syncedAtMs + MAX_STALE_MS - 1)).toMatchObject({ kid });
  expect(cache.peek(kid, status.syncedAtMs + MAX_STALE_MS)).toBeUndefined();
});
