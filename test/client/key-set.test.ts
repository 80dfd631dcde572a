import grpc from "@grpc/grpc-js";
import { jwtVerify } from "jose";
import { createKeySet } from "keyward/client";
import { beforeAll, describe, expect, test } from "vitest";
import { createKeySetOn } from "../../dist/src/client/key-set.js";
import { MISSED_HEARTBEAT_MS } from "../../dist/src/client/key-watch.js";
import { HEARTBEAT_MS } from "../../dist/src/service/key-watch.js";
import { defer } from "../support/cleanup.js";
import { startGrpc, startRelay } from "../support/client.js";
import { createTestClock } from "../support/clock.js";
import { ADMIN_TOKEN, startKeyward } from "../support/keyward.js";
import { failWith, startProvider } from "../support/provider.js";
import { createKey, forge } from "../support/tokens.js";

const NO_KEY = "ERR_JWKS_NO_MATCHING_KEY";
const UNAVAILABLE = "ERR_KEYWARD_KEYS_UNAVAILABLE";

const outcome = async (token, keys) =>
  jwtVerify(await token, keys).then(
    () => "allow",
    (error) => error.code,
  );

describe("against Keyward", () => {
  const providers = {};
  let keyward;
  beforeAll(async () => {
    const kinds = ["RS256", "PS384", "ES384", "EdDSA"].map((alg) => createKey({ alg }));
    providers.kinds = await startProvider({ keys: kinds });
    for (const name of ["one", "two"]) providers[name] = await startProvider({ keys: [createKey({ kid: "shared" })] });
    for (const name of ["rotating", "revoking", "down"]) providers[name] = await startProvider();
    providers.down.behave = failWith(500);
    const issuers = Object.entries(providers).map(([name, provider]) =>
      provider.issuer({ name, issuer: `https://${name}.example` }),
    );
    keyward = await startKeyward({ issuers, admin: { token: ADMIN_TOKEN }, public_listen: "127.0.0.1:0" });
  });

  function keySet(issuer, url = keyward.url) {
    const keys = createKeySet({ url, issuer, timeoutMs: 40_000 });
    defer(keys.close);
    return keys;
  }

  test("each kind of key verifies, under its own algorithm only", async () => {
    const keys = keySet("kinds");
    const [rsa, , , edwards] = providers.kinds.keys;
    for (const key of providers.kinds.keys) expect(await outcome(key.sign(), keys)).toBe("allow");
    expect(await outcome(edwards.sign({}, { alg: "Ed25519" }), keys)).toBe("allow");
    expect(await outcome(rsa.sign({}, { alg: "PS256" }), keys)).toBe(NO_KEY);
    for (const alg of ["HS256", "none"])
      expect(await outcome(forge({ alg, kid: rsa.kid }), keys)).toBe("ERR_JOSE_NOT_SUPPORTED");
    for (const kid of [undefined, "", 7, "k".repeat(2000)])
      expect(await outcome(rsa.sign({}, { kid }), keys)).toBe(NO_KEY);
  });

  test("another issuer's key never verifies, also under the same kid", async () => {
    const keys = keySet("one");
    expect(await outcome(providers.one.key.sign(), keys)).toBe("allow");
    expect(await outcome(providers.two.key.sign(), keys)).toBe("ERR_JWS_SIGNATURE_VERIFICATION_FAILED");
    expect(await outcome(providers.kinds.key.sign(), keys)).toBe(NO_KEY);
  });

  test("the first token of a key that Keyward has not seen verifies, and so does the retired key's", async () => {
    const keys = keySet("rotating");
    await keys.ready();
    const next = createKey();
    providers.rotating.keys = [next];
    expect(await outcome(next.sign(), keys)).toBe("allow");
    expect(await outcome(providers.rotating.key.sign(), keys)).toBe("allow");
  });

  test("a revocation is pushed, also after a reconnect", async () => {
    const relay = await startRelay(keyward.port);
    const keys = keySet("revoking", relay.url);
    const { key } = providers.revoking;
    expect(await outcome(key.sign(), keys)).toBe("allow");
    relay.cut();
    await keyward.admin("RevokeKey", { issuer: "revoking", kid: key.kid });
    await expect.poll(() => outcome(key.sign(), keys)).toBe(NO_KEY);
  });

  test("a flood of made-up kids does not cost the connection that carries the watch", async () => {
    const relay = await startRelay(keyward.port);
    const keys = keySet("one", relay.url);
    // More than the 1,000 resets after which an HTTP/2 server hangs up.
    for (let round = 0; round < 25; round++) {
      const tokens = Array.from({ length: 50 }, (_, index) => forge({ alg: "ES256", kid: `${round}-${index}` }));
      expect(new Set(await Promise.all(tokens.map((token) => outcome(token, keys))))).toEqual(new Set([NO_KEY]));
    }
    expect(relay.connections).toBe(1);
  });

  test("it works on the public listener", async () => {
    const keys = keySet("two", keyward.publicUrl);
    expect(await outcome(providers.two.key.sign(), keys)).toBe("allow");
    expect(await outcome(createKey().sign(), keys)).toBe(NO_KEY);
  });

  test("an outage and an unknown issuer are not blamed on the token", async () => {
    expect(await outcome(providers.down.key.sign(), keySet("down"))).toBe(UNAVAILABLE);
    await expect(keySet("misspelt").ready()).rejects.toThrow("Keyward has no issuer of this name");
  });
});

describe("against a stand-in", () => {
  const key = createKey();
  const token = key.sign();
  const notFound = (_call, done) => done({ code: grpc.status.NOT_FOUND });

  async function start({ GetKeyForKid = notFound, timeoutMs = 40_000 } = {}) {
    const clock = createTestClock();
    const streams = [];
    const { url } = await startGrpc({ WatchKeys: (stream) => streams.push(stream), GetKeyForKid });
    const keys = createKeySetOn(clock, { url, issuer: "corp", timeoutMs });
    defer(keys.close);
    await expect.poll(() => streams).toHaveLength(1);
    const inSeconds = (seconds) => ({ seconds: Math.floor(clock.now() / 1000) + seconds });
    const current = (jwk) => ({ key: jwk, state: "KEY_STATE_CURRENT" });
    const push = (fields) =>
      streams.at(-1).write({ issuer: "corp", keys: [current(key.jwk)], stale_at: inSeconds(3600), ...fields });
    return { clock, streams, keys, inSeconds, current, push, check: () => outcome(token, keys) };
  }

  test("a retired key stops at its deadline, without a word from Keyward", async () => {
    const { clock, push, inSeconds, check } = await start();
    push({ keys: [{ key: key.jwk, state: "KEY_STATE_RETIRED", retires_at: inSeconds(10) }] });
    expect(await check()).toBe("allow");
    await clock.advance(9999);
    expect(await check()).toBe("allow");
    await clock.advance(1);
    expect(await check()).toBe(NO_KEY);
  });

  test("the set stops at stale_at", async () => {
    const { clock, push, inSeconds, check } = await start();
    push({ stale_at: inSeconds(10) });
    expect(await check()).toBe("allow");
    await clock.advance(10_000);
    expect(await check()).toBe(UNAVAILABLE);
  });

  test.each([
    ["no stale_at", { stale_at: null }, UNAVAILABLE],
    ["an unknown state", { keys: [{ key: key.jwk, state: 9 }] }, NO_KEY],
    ["a retired key without a deadline", { keys: [{ key: key.jwk, state: "KEY_STATE_RETIRED" }] }, NO_KEY],
  ])("%s is not trusted", async (_name, fields, expected) => {
    const { push, check } = await start();
    push(fields);
    expect(await check()).toBe(expected);
  });

  test("a message for another issuer is not taken", async () => {
    const { streams, push, check } = await start({ timeoutMs: 100 });
    push({ issuer: "other" });
    await expect.poll(() => streams[0].cancelled).toBe(true);
    expect(await check()).toBe(UNAVAILABLE);
  });

  test("one missed heartbeat renews the stream, four end the trust, and a message restores it", async () => {
    expect(MISSED_HEARTBEAT_MS).toBeGreaterThan(HEARTBEAT_MS);
    const { clock, streams, push, check } = await start({ timeoutMs: 100 });
    push();
    await expect.poll(check).toBe("allow");
    await clock.advance(MISSED_HEARTBEAT_MS);
    await expect.poll(() => streams).toHaveLength(2);
    await clock.advance(4 * HEARTBEAT_MS - MISSED_HEARTBEAT_MS - 1);
    expect(await check()).toBe("allow");
    await clock.advance(1);
    expect(await check()).toBe(UNAVAILABLE);
    await clock.advance(2000);
    await expect.poll(() => push() && check()).toBe("allow");
  });

  test.each([
    ["a machine that slept", (clock) => Object.assign(clock, { now: () => Date.UTC(2030, 0, 1, 0, 5) })],
    ["a date that was set back", (clock) => Object.assign(clock, { now: () => 1e12 }).advance(60_000)],
  ])("%s does not prolong the trust", async (_name, harm) => {
    const { clock, push, check } = await start({ timeoutMs: 100 });
    push();
    await expect.poll(check).toBe("allow");
    await harm(clock);
    expect(await check()).toBe(UNAVAILABLE);
  });

  test("a key that was looked up counts only once the watch brings it", async () => {
    const asked = [];
    const { push, check } = await start({
      timeoutMs: 300,
      GetKeyForKid: ({ request }, done) => {
        asked.push(request);
        done(null, { key: key.jwk, issuer: "corp", state: "KEY_STATE_CURRENT" });
      },
    });
    push({ keys: [] });
    await expect
      .poll(async () => [await check(), asked[0]])
      .toMatchObject([UNAVAILABLE, { issuer: "corp", kid: key.kid }]);
    push();
    await expect.poll(check).toBe("allow");
  });

  test("look-ups are shared and bounded, and hold up no known kid", async () => {
    const answers = [];
    const { keys, push, check } = await start({
      GetKeyForKid: (call, done) => answers.push(() => notFound(call, done)),
    });
    push();
    await keys.ready();
    const ask = (index) => outcome(forge({ alg: "ES256", kid: `kid-${index % 64}` }), keys);
    const waiting = Array.from({ length: 192 }, (_, index) => ask(index));
    await expect.poll(() => answers.length).toBe(64);
    expect(await outcome(createKey().sign(), keys)).toBe(UNAVAILABLE);
    expect(await check()).toBe("allow");
    for (const answer of answers) answer();
    expect(new Set(await Promise.all(waiting))).toEqual(new Set([NO_KEY]));
    expect(answers).toHaveLength(64);
  });

  test("a key that names its issuer signs for no other", async () => {
    const { keys, push, current } = await start();
    const v2 = (tenant) => `https://login.microsoftonline.com/${tenant}/v2.0`;
    const any = createKey();
    push({
      keys: [current({ ...key.jwk, signs_for: v2("t-1") }), current({ ...any.jwk, signs_for: v2("{tenantid}") })],
    });
    for (const [signer, iss, tid, expected] of [
      [key, v2("t-1"), "t-1", "allow"],
      [key, "https://sts.windows.net/t-1/", "t-1", "allow"],
      [key, v2("t-2"), "t-2", NO_KEY],
      [key, "https://sts.windows.net/t-2/", "t-2", NO_KEY],
      [any, v2("t-2"), "t-2", "allow"],
      [any, v2("t-2"), "t-1", NO_KEY],
      [any, v2("{tenantid}"), undefined, NO_KEY],
    ])
      expect(await outcome(signer.sign({ iss, tid }), keys), `${iss} ${tid}`).toBe(expected);
  });

  test("close ends the trust, the waits and the timers", async () => {
    const { clock, keys, push, check } = await start({ GetKeyForKid() {} });
    push();
    await keys.ready();
    const waiting = outcome(forge({ alg: "ES256", kid: "other" }), keys);
    await check();
    keys.close();
    expect([await waiting, await check(), clock.pending()]).toEqual([UNAVAILABLE, UNAVAILABLE, 0]);
  });
});

test.each([
  [{}, "issuer must be"],
  [{ issuer: "" }, "issuer must be"],
  [{ issuer: "corp", maxSilenceMs: 10_000 }, "maxSilenceMs must be"],
])("createKeySet(%j) throws", (options, message) => {
  expect(() => createKeySet({ url: "http://127.0.0.1:1", ...options })).toThrow(message);
});
