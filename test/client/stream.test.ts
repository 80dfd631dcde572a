import { once } from "node:events";
import { createServer } from "node:http2";
import grpc from "@grpc/grpc-js";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { defer } from "../support/cleanup.js";
import { clientOf, startGrpc, startRelay, verdictOf } from "../support/client.js";
import { watchKeys } from "../support/grpc.js";
import { startKeyward } from "../support/keyward.js";
import { startProvider } from "../support/provider.js";
import { freePort, startHttp } from "../support/servers.js";
import { createKey } from "../support/tokens.js";
import { startTraffic } from "../support/traffic.js";

const UNAVAILABLE = { allow: false, reason: "keyward_unavailable", httpStatus: 503 };

const allowFor = ({ id, token }) => ({ id, allow: true, principal: { subject: token } });

/** A stand-in whose streams pass each request to `onRequest`. */
async function startStandIn(onRequest, handlers) {
  const streams = [];
  const server = await startGrpc({
    VerifyStream(stream) {
      streams.push(stream);
      stream.on("data", (request) => onRequest(request, stream));
    },
    ...handlers,
  });
  return { ...server, streams };
}

describe("against Keyward", () => {
  let provider, token;
  beforeAll(async () => {
    provider = await startProvider();
    token = await provider.key.sign();
  });
  const start = (config) => startKeyward({ issuers: [provider.issuer()], ...config });
  const trafficOf = (client) =>
    startTraffic(() => client.verify(token).then(verdictOf), { concurrency: 20, pauseMs: 3 });

  test("no caller notices connections that age, are cut, or fall silent", async () => {
    const relay = await startRelay((await start({ max_connection_age: "300ms" })).port);
    const traffic = trafficOf(clientOf(relay.url));
    await expect.poll(() => relay.connections).toBeGreaterThanOrEqual(4);
    for (const harm of [relay.cut, relay.freeze]) {
      await traffic.more(50);
      harm();
    }
    await traffic.more(100);
    expect(Object.keys(await traffic.stop())).toEqual(["user-1"]);
  });

  test("calls wait for a first start, and outlast a shutdown and a crash", async () => {
    const listen = `127.0.0.1:${await freePort()}`;
    const traffic = trafficOf(clientOf(`http://${listen}`));
    for (const signal of ["SIGTERM", "SIGKILL", undefined]) {
      const keyward = await start({ listen });
      await traffic.more(100);
      if (signal) expect((await keyward.signal(signal)).code).toBe(signal === "SIGTERM" ? 0 : null);
    }
    expect(Object.keys(await traffic.stop())).toEqual(["user-1"]);
  });

  test("a call that waits for a key holds up no other, and is answered through a shutdown", async () => {
    const slow = await startProvider();
    const refresh = { unknown_kid_wait: "40s", timeout: "40s" };
    const keyward = await startKeyward({ issuers: [slow.issuer({ refresh })], shutdown: { timeout: "40s" } });
    const client = clientOf(keyward.url);
    const known = await slow.key.sign();
    await client.verify(known);
    let release;
    slow.behave = (_request, _response, normally) => {
      release = normally;
    };
    slow.keys = [slow.key, createKey()];
    const waiting = client.verify(await slow.keys[1].sign({ sub: "user-2" }));
    await expect.poll(() => release).toBeDefined();
    expect(verdictOf(await client.verify(known))).toBe("user-1");

    const watch = watchKeys(keyward.address);
    await expect.poll(() => watch.messages.length).toBe(1);
    const stopped = keyward.stop();
    // Streams end once the GOAWAY is out.
    await watch.ended;
    release();
    expect(verdictOf(await waiting)).toBe("user-2");
    expect((await stopped).code).toBe(0);
  });

  test("the public listener, which takes no tokens, gives a denial that says so", async () => {
    const { publicUrl } = await start({ public_listen: "127.0.0.1:0" });
    expect(await clientOf(publicUrl).verify(token)).toMatchObject({
      ...UNAVAILABLE,
      detail: expect.stringMatching(/HTTP status 404|gRPC status 12/),
    });
  });
});

test("all calls share one stream, and are matched to answers that come in any order", async () => {
  const held = [];
  const { url, streams } = await startStandIn((request, stream) => {
    if (held.unshift(request) % 100 === 0) for (const one of held.splice(0)) stream.write(allowFor(one));
  });
  const client = clientOf(url);
  const names = Array.from({ length: 100 }, (_, index) => `user-${index}`);
  for (let round = 0; round < 2; round++)
    expect((await Promise.all(names.map((name) => client.verify(name)))).map(verdictOf)).toEqual(names);
  expect(streams).toHaveLength(1);
});

test("a stream that ends as an idle one does is replaced, and its unanswered calls are sent again", async () => {
  const { url, streams } = await startStandIn((request, stream) =>
    streams.length < 3 ? stream.emit("error", { code: grpc.status.UNAVAILABLE }) : stream.write(allowFor(request)),
  );
  expect(verdictOf(await clientOf(url).verify("user-1"))).toBe("user-1");
  expect(streams).toHaveLength(3);
});

test("a stream that is silent on a live connection is replaced", async () => {
  const seen = [];
  const { url, streams } = await startStandIn(
    (request, stream) => seen.push(request) > 1 && stream.write(allowFor(request)),
  );
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  defer(() => vi.useRealTimers());
  const answer = clientOf(url).verify("user-1");
  await expect.poll(() => seen).toHaveLength(1);
  vi.advanceTimersByTime(11_000);
  expect(verdictOf(await answer)).toBe("user-1");
  expect(streams).toHaveLength(2);
});

test("a request that ends its stream with an error harms only itself", async () => {
  const refusal = { code: grpc.status.RESOURCE_EXHAUSTED, details: "too large" };
  const { url } = await startStandIn((request, stream) => request.token === "bad" && stream.emit("error", refusal), {
    Verify: ({ request }, done) => (request.token === "bad" ? done(refusal) : done(null, allowFor(request))),
  });
  const client = clientOf(url);
  const decisions = await Promise.all(["user-1", "bad", "user-2"].map((token) => client.verify(token)));
  expect(decisions.map(verdictOf)).toEqual(["user-1", "keyward_unavailable", "user-2"]);
  expect(decisions[1].detail).toMatch("gRPC status 8: too large");
});

test("each call has its own deadline, and a late answer goes to no other call", async () => {
  const held = [];
  const { url, streams } = await startStandIn((request) => held.push(request));
  const client = clientOf(url);
  const patient = client.verify("user-1");
  await expect.poll(() => held).toHaveLength(1);
  expect(await client.verify("user-2", {}, { timeoutMs: 50 })).toMatchObject(UNAVAILABLE);
  const next = client.verify("user-3");
  await expect.poll(() => held.at(-1).token).toBe("user-3");
  for (const request of held) streams.at(-1).write(allowFor(request));
  expect([verdictOf(await patient), verdictOf(await next)]).toEqual(["user-1", "user-3"]);
});

test("pending calls are bounded in number and in bytes, and close denies them", async () => {
  const url = `http://127.0.0.1:${await freePort()}`;
  for (const [options, path, taken] of [
    [{ maxPending: 3 }, "/", 3],
    [{}, "/".repeat(250_000), 268],
  ]) {
    const client = clientOf(url, options);
    const calls = Array.from({ length: taken + 1 }, () => client.verify("t", {}, { http: { path } }));
    expect(await calls.pop()).toMatchObject({ allow: false, reason: "overloaded", httpStatus: 503 });
    client.close();
    for (const decision of await Promise.all([...calls, client.verify("t")]))
      expect(decision).toMatchObject({ ...UNAVAILABLE, detail: "the client was closed" });
  }
});

test("attempts back off, and a call that timed out gives its place back", async () => {
  const relay = await startRelay(await freePort());
  const client = clientOf(relay.url, { maxPending: 1 });
  const startMs = Date.now();
  for (let round = 0; round < 3; round++)
    expect(await client.verify("t", {}, { timeoutMs: 200 })).toMatchObject(UNAVAILABLE);
  expect(relay.connections).toBeLessThan(10 + (Date.now() - startMs) / 750);
});

describe("what is not a decision is no allow", () => {
  const GRPC = { ":status": 200, "content-type": "application/grpc" };
  // allow = true, for the first call's id.
  const ALLOW = [0x08, 1, 0x6a, 1, 0x30];

  async function ask(headers, bytes) {
    const server = createServer().on("stream", (stream) => {
      stream.on("error", () => {}).respond(headers);
      stream.write(Buffer.from(bytes));
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    defer(() => server.close());
    return clientOf(`http://127.0.0.1:${server.address().port}`).verify("t");
  }

  test("unlike a true answer", async () => {
    expect((await ask(GRPC, [0, 0, 0, 0, 5, ...ALLOW])).allow).toBe(true);
  });

  test.each([
    ["another content type", { ...GRPC, "content-type": "text/html" }, [0, 0, 0, 0, 5, ...ALLOW]],
    ["an HTTP error", { ...GRPC, ":status": 403 }, [0, 0, 0, 0, 5, ...ALLOW]],
    ["a compressed frame", GRPC, [1, 0, 0, 0, 5, ...ALLOW]],
    ["a frame of 4 GiB", GRPC, [0, 255, 255, 255, 255, ...ALLOW]],
    ["damaged protobuf", GRPC, [0, 0, 0, 0, 7, ...ALLOW, 0x1a, 0x7f]],
    ["an answer with only an id", GRPC, [0, 0, 0, 0, 3, ...ALLOW.slice(2)]],
  ])("%s", async (_name, headers, bytes) => {
    expect(await ask(headers, bytes)).toMatchObject(UNAVAILABLE);
  });

  test("a server of HTTP/1.1", async () => {
    const { url } = await startHttp((_request, response) => response.end("ok"));
    expect(await clientOf(url, { timeoutMs: 300 }).verify("t")).toMatchObject(UNAVAILABLE);
  });
});
