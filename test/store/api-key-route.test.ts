import express from "express";
import { createApiKeyRoute, StoreUnavailableError } from "keyward/store";
import { expect, test } from "vitest";
import { answerOf, NOT_FOUND, openTestStore, routeOf } from "../support/admin.js";
import { startHttp } from "../support/servers.js";
import { apiKeyRecord, revocation } from "../support/store-contract.js";

const KEY = { n: "bW9kdWx1cw", e: "AQAB" };
const documentOf = (kid) => `{"keys":[{"kty":"RSA","kid":"${kid}","n":"bW9kdWx1cw","e":"AQAB"}]}`;
const UNAVAILABLE = '{"code":"InternalError","message":"Database temporarily unavailable"}';
const INTERNAL = '{"code":"InternalError","message":"Internal server error"}';

/** An application's own table, with columns of its own. */
const rows = new Map([
  ["key_1", { ...KEY, owner: "user-1", revokedAtMs: null }],
  ["revoked", { ...KEY, revokedAtMs: 0 }],
]);
const ownStore = { getApiKey: async (kid) => rows.get(kid) ?? null };

async function mount(options) {
  const errors = [];
  const route = createApiKeyRoute({ store: ownStore, onError: (_, status) => errors.push(status), ...options });
  const { url } = await startHttp((request, response) => route(request, response) || response.writeHead(418).end());
  return { url, errors, get: (kid, init) => answerOf(url + routeOf(kid), init) };
}

test("over an application's own store, it gives the key and no other column", async () => {
  const { url, get } = await mount();
  const answer = await get("key_1");
  expect(answer).toMatchObject({ status: 200, body: documentOf("key_1") });
  expect(await answerOf(`${url}${routeOf("key_1")}?fresh=1`)).toEqual(answer);
  const length = answer.headers["content-length"];
  expect(await get("key_1", { method: "HEAD" })).toMatchObject({ body: "", headers: { "content-length": length } });
});

test("unknown, revoked and malformed are the same bytes, are not reported, and malformed costs no look-up", async () => {
  const asked = [];
  const { get, errors } = await mount({ store: { getApiKey: (kid) => asked.push(kid) && ownStore.getApiKey(kid) } });
  const answer = await get("unknown");
  expect(answer).toMatchObject({ status: 404, body: NOT_FOUND, headers: { "content-type": "application/json" } });
  for (const kid of ["revoked", "k".repeat(128), "k".repeat(129), "", "a.b", "a/b", "key%5F1", "é", "'"]) {
    expect(await get(kid)).toEqual(answer);
  }
  expect({ asked, errors }).toEqual({ asked: ["unknown", "revoked", "k".repeat(128)], errors: [] });
});

test.each([
  ["is unavailable", () => Promise.reject(new StoreUnavailableError("secret")), 503, UNAVAILABLE],
  ["hangs", () => new Promise(() => {}), 503, UNAVAILABLE],
  ["fails", () => Promise.reject(new Error("secret")), 500, INTERNAL],
  ["throws", () => JSON.parse("secret"), 500, INTERNAL],
  ["gives no key", async () => ({ n: "-----BEGIN PUBLIC KEY", e: "AQAB" }), 500, INTERNAL],
])("a store that %s gives a 5xx that is reported, and never cached", async (_, getApiKey, status, body) => {
  const { get, errors } = await mount({ store: { getApiKey }, maxAgeSeconds: 60, timeoutMs: 50 });
  expect(await get("key_1")).toMatchObject({ status, body, headers: { "cache-control": "no-store" } });
  expect(errors).toEqual([status]);
});

test.each([
  [undefined, "max-age=0"],
  [-1, "max-age=0"],
  [Number.NaN, "max-age=0"],
  [300.9, "max-age=300"],
])("maxAgeSeconds %s gives %s", async (maxAgeSeconds, header) => {
  const { get } = await mount({ maxAgeSeconds });
  for (const kid of ["key_1", "unknown"]) expect((await get(kid)).headers["cache-control"]).toBe(header);
});

test("it only reads, and leaves other paths alone", async () => {
  const { url, get } = await mount();
  expect(await get("key_1", { method: "DELETE" })).toMatchObject({ status: 405, headers: { allow: "GET, HEAD" } });
  for (const path of ["/jwks/key_1", routeOf("key_1", "/jwks2"), "/.well-known/jwks.json"]) {
    expect((await answerOf(url + path)).status).toBe(418);
  }
});

test("it is Express middleware", async () => {
  const app = express()
    .use("/keys", createApiKeyRoute({ store: ownStore, basePath: "/" }))
    .use((_, response) => response.send("next"));
  const { url } = await startHttp(app);
  expect((await answerOf(url + routeOf("key_1", "/keys"))).body).toBe(documentOf("key_1"));
  expect((await answerOf(`${url}/keys/other`)).body).toBe("next");
});

test("over Keyward's own file, it also hides the keys that a subject's revocation covers", async () => {
  const store = await openTestStore();
  const entry = revocation({ issuer: "api-keys" });
  const records = [
    apiKeyRecord({ createdAtMs: entry.revokedAtMs }),
    apiKeyRecord({ createdAtMs: entry.revokedAtMs + 1 }),
    apiKeyRecord({ subject: "user-2" }),
    apiKeyRecord({ subject: "user-2", revokedAtMs: 1 }),
  ];
  await store.putApiKeys(records);
  await store.putRevocations([entry, revocation({ target: "user-2" })]);
  const { get } = await mount({ store });
  expect(await Promise.all(records.map(async ({ kid }) => (await get(kid)).status))).toEqual([404, 200, 200, 404]);
});
