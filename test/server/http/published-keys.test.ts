import { status } from "@grpc/grpc-js";
import { beforeAll, describe, expect, test } from "vitest";
import { collect, grpcClient, watchKeys } from "../../support/grpc.js";
import { jsonClient, startKeyward } from "../../support/keyward.js";
import { failWith, startProvider } from "../../support/provider.js";
import { createKey } from "../../support/tokens.js";

const rsa = createKey({ alg: "RS256", kid: "shared" });
const [sameKid, only] = [createKey({ kid: "shared" }), createKey({ kid: "only" })];
let keyward, corp;

beforeAll(async () => {
  corp = await startProvider({ keys: [rsa] });
  const [partner, down] = [await startProvider({ keys: [sameKid, only] }), await startProvider()];
  down.behave = failWith(404);
  keyward = await startKeyward({
    public_listen: "127.0.0.1:0",
    publish: "corp",
    jwks_max_age: "2m",
    issuers: [
      corp.issuer(),
      partner.issuer({ name: "partner", issuer: "https://partner.example" }),
      down.issuer({ name: "down", issuer: "https://down.example" }),
    ],
  });
  await keyward.waitFor(/(?:"event":"refresh".*?){3}/s);
});

describe("the JWKS routes", () => {
  test.each([
    "/.well-known/jwks.json",
    "/api/jwks/v1/keys",
    "/issuers/corp/.well-known/jwks.json",
    "/.well-known/jwks.json?x=1",
  ])("%s is GetJwks as a document", async (path) => {
    const response = await fetch(keyward.url + path);
    const { keys, etag } = await keyward.rpc("GetJwks");
    expect(await response.json()).toEqual({ keys: [rsa.jwk] });
    expect(keys).toEqual([rsa.jwk]);
    expect(Object.fromEntries(response.headers)).toMatchObject({
      etag,
      "content-type": "application/json",
      "cache-control": "public, max-age=120",
      "access-control-allow-origin": "*",
    });
  });

  test("two issuers' keys never share a document", async () => {
    expect(await (await fetch(`${keyward.url}/issuers/partner/.well-known/jwks.json`)).json()).toEqual({
      keys: [sameKid.jwk, only.jwk],
    });
  });

  test("HEAD, If-None-Match and other methods", async () => {
    const url = `${keyward.url}/.well-known/jwks.json`;
    const head = await fetch(url, { method: "HEAD" });
    const etag = head.headers.get("etag");
    expect(Number(head.headers.get("content-length"))).toBe((await (await fetch(url)).text()).length);
    const statusWith = async (tag) => (await fetch(url, { headers: { "if-none-match": tag } })).status;
    expect(await Promise.all([etag, `"x", W/${etag}`, "*", '"x"'].map(statusWith))).toEqual([304, 304, 304, 200]);
    expect((await fetch(url, { method: "DELETE" })).status).toBe(405);
  });

  test.each([
    ["down", 503],
    ["nobody", 404],
  ])("the issuer %s gets a problem document that is not cached", async (name, code) => {
    const response = await fetch(`${keyward.url}/issuers/${name}/.well-known/jwks.json`);
    expect(await response.json()).toMatchObject({ status: code });
    expect([response.status, response.headers.get("content-type"), response.headers.get("cache-control")]).toEqual([
      code,
      "application/problem+json",
      "no-store",
    ]);
  });
});

test.each([
  [{ kid: "only" }, { issuer: "partner", key: only.jwk, state: "KEY_STATE_CURRENT" }],
  [{ kid: "shared", issuer: "corp" }, { key: rsa.jwk }],
  [{ kid: "shared", alg: "ES256" }, { issuer: "partner" }],
  [{ kid: "shared" }, { code: "invalid_argument" }],
  [{ kid: "only", alg: "RS256" }, { code: "not_found" }],
  [{ kid: "nobody's", issuer: "partner" }, { code: "not_found" }],
  [{ kid: "nobody's" }, { code: "unavailable" }],
  [{ kid: "only", issuer: "nobody" }, { code: "not_found" }],
  [{ kid: "only", alg: "none" }, { code: "invalid_argument" }],
  [{}, { code: "invalid_argument" }],
])("GetKeyForKid %j", async (request, expected) => {
  expect(await keyward.rpc("GetKeyForKid", request)).toMatchObject(expected);
});

test("what has no side effects is served over GET, and Verify is not", async () => {
  const get = (method, message) =>
    keyward.status(
      `/keyward.v1.AuthService/${method}?encoding=json&message=${encodeURIComponent(JSON.stringify(message))}`,
    );
  expect([
    await get("GetJwks", {}),
    await get("Health", {}),
    await get("GetKeyForKid", { kid: "only" }),
    await get("Verify", {}),
  ]).toEqual([200, 200, 200, 405]);
});

test("the public listener serves key sets, key events and probes, and nothing else", async () => {
  const outside = jsonClient(keyward.publicUrl);
  const paths = ["/.well-known/jwks.json", "/healthz", "/readyz", "/metrics", "/", "/auth", "/introspect"];
  expect(await Promise.all(paths.map(outside.status))).toEqual([200, 200, 200, 404, 404, 404, 404]);
  const client = grpcClient(new URL(keyward.publicUrl).host);
  expect((await client.call("GetJwks")).keys).toHaveLength(1);
  const watch = collect(client.WatchKeys({ issuer: "corp" }));
  await expect.poll(() => watch.messages.length).toBe(1);
  for (const method of ["Verify", "VerifyBatch", "Health", "GetKeyForKid"]) {
    await expect(client.call(method)).rejects.toMatchObject({ code: status.UNIMPLEMENTED });
  }
});

test("WatchKeys gives each issuer's whole state at once, and then each change", async () => {
  const watch = watchKeys(keyward.address);
  await expect
    .poll(() =>
      watch.messages.map(({ issuer, sequence, keys, changes, stale_at }) => [
        issuer,
        sequence,
        keys.length,
        changes,
        stale_at !== null,
      ]),
    )
    .toEqual([
      ["corp", 1, 1, [], true],
      ["partner", 1, 2, [], true],
      ["down", 1, 0, [], false],
    ]);
  expect((await watchKeys(keyward.address, "nobody").ended).code).toBe(status.NOT_FOUND);
  expect(await keyward.metric("keyward_subscribers", { listener: "main" })).toBe(1);

  const next = createKey();
  corp.keys = [next];
  expect(await keyward.rpc("GetKeyForKid", { kid: next.kid, issuer: "corp" })).toMatchObject({
    state: "KEY_STATE_CURRENT",
  });
  expect(await keyward.rpc("GetKeyForKid", { kid: rsa.kid, issuer: "corp" })).toMatchObject({
    state: "KEY_STATE_RETIRED",
  });
  await expect
    .poll(() =>
      watch.messages
        .find(({ issuer, sequence }) => issuer === "corp" && sequence === 2)
        ?.keys.map(({ state }) => state),
    )
    .toEqual(["KEY_STATE_CURRENT", "KEY_STATE_RETIRED"]);
  watch.stream.cancel();
  await expect.poll(() => keyward.metric("keyward_subscribers")).toBe(0);
});
