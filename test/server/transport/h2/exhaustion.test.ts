// Each known way to exhaust an HTTP/2 server ends that connection, and leaves the others and the memory as they were.
import { beforeAll, describe, expect, test } from "vitest";
import { createMainRoutes } from "../../../../dist/src/server/listener-routes.js";
import { MAX_HELD_BYTES } from "../../../../dist/src/server/transport/h2/limits.js";
import { createTestClock } from "../../../support/clock.js";
import { PATIENT } from "../../../support/fleet.js";
import * as h2 from "../../../support/h2-frames.js";
import { startInProcess } from "../../../support/in-process.js";
import { startKeyward } from "../../../support/keyward.js";
import { MEMORY_PROBE, retainedBytes } from "../../../support/memory.js";
import { startProvider } from "../../../support/provider.js";
import { call, field, frame, openHttp2, rpcPath } from "../../../support/wire.js";

const { h2Frame, DATA, HEADERS, END_HEADERS, END_STREAM, ENHANCE_YOUR_CALM } = h2;
const GRPC = { "content-type": "application/grpc" };
const open = (id, method = "Verify") => h2.request(id, "POST", rpcPath(method), GRPC);
const cancel = (id) => h2Frame(h2.RST_STREAM, 0, id, h2.uint32(h2.CANCEL));
const times = (count, make) => Buffer.concat(Array.from({ length: count }, (_, index) => make(2 * index + 1)));
/** A call whose reply is as large as its id. */
const echo = (id, bytes) => Buffer.concat([open(id), h2.dataFrames(id, frame(field(5, "x".repeat(bytes))))]);
const OVER_BUDGET = "too many resets, or frames that bring no request";

describe("a flood", () => {
  let keyward, bystander, token, baseline;
  const isServed = async () =>
    (await call(bystander, rpcPath("Verify"), [frame(field(1, token))])).body.toString("hex", 5, 7) === "0801";

  beforeAll(async () => {
    const provider = await startProvider();
    token = await provider.key.sign();
    keyward = await startKeyward({ issuers: [provider.issuer({ refresh: PATIENT })] }, MEMORY_PROBE);
    bystander = openHttp2(keyward.url);
    await keyward.waitFor(/"event":"refresh"/);
    baseline = await retainedBytes(keyward);
  });

  async function expectNoHarm() {
    expect(await isServed()).toBe(true);
    // Code that has run for the first time takes a few megabytes.
    await expect.poll(async () => (await retainedBytes(keyward)) - baseline, { interval: 500 }).toBeLessThan(6e6);
    expect([await keyward.metric("keyward_streams"), keyward.logs("fault")]).toEqual([0, []]);
  }

  const big = h2.headerBlock({ "x-big": "x".repeat(4000) }, { indexed: true });
  const expanding = (id, references) => {
    const block = [h2.headerBlock(h2.requestFields("GET", "/auth")), big, Buffer.alloc(references, 128 + 62)];
    return h2Frame(HEADERS, END_HEADERS | END_STREAM, id, Buffer.concat(block));
  };
  const after = (first, count, next) => () => Buffer.concat([first, times(count, () => next)]);
  const only = (next) => after(Buffer.alloc(0), 60_000, next);
  const eachCall = (next, method) => () => times(6000, (id) => Buffer.concat([open(id, method), next(id)]));
  const unfinished = h2Frame(HEADERS, 0, 1, "\x82");

  test.each([
    ["calls that the client resets", eachCall(cancel), OVER_BUDGET],
    ["streams that the client resets", eachCall(cancel, "VerifyStream"), OVER_BUDGET],
    ["calls to Connect that the client resets", eachCall(cancel, "GetJwks"), OVER_BUDGET],
    ["calls that a zero window update makes us reset", eachCall((id) => h2.windowUpdate(id, 0)), OVER_BUDGET],
    ["calls that a window overflow makes us reset", eachCall((id) => h2.windowUpdate(id, 2 ** 31 - 1)), OVER_BUDGET],
    ["calls that bad trailers make us reset", eachCall((id) => h2Frame(HEADERS, END_HEADERS, id)), OVER_BUDGET],
    ["malformed requests", () => times(6000, (id) => h2Frame(HEADERS, END_HEADERS, id, "\x82")), OVER_BUDGET],
    ["streams past the limit", () => times(50_000, open), OVER_BUDGET],
    [
      "data on a closed stream",
      after(Buffer.concat([open(1), cancel(1)]), 60_000, h2Frame(DATA, 0, 1, "twenty bytes of data")),
      OVER_BUDGET,
    ],
    ["empty CONTINUATION frames", after(unfinished, 60_000, h2Frame(h2.CONTINUATION, 0, 1)), OVER_BUDGET],
    [
      "full CONTINUATION frames",
      after(unfinished, 20, h2Frame(h2.CONTINUATION, 0, 1, Buffer.alloc(16_384))),
      "a header block is too long",
    ],
    ["references that expand a header block", () => expanding(1, 1000), "a header block expands too far"],
    ["header blocks that expand past the limit", () => times(6000, (id) => expanding(id, 20)), OVER_BUDGET],
    ["PING", only(h2Frame(h2.PING, 0, 0, "12345678")), OVER_BUDGET],
    ["SETTINGS", only(h2Frame(h2.SETTINGS, 0, 0)), OVER_BUDGET],
    [
      "long SETTINGS over many streams",
      after(times(1000, open), 30, h2Frame(h2.SETTINGS, 0, 0, times(2700, h2.initialWindow))),
      OVER_BUDGET,
    ],
    ["PRIORITY", only(h2Frame(h2.PRIORITY, 0, 1, "\0\0\0\0\0")), OVER_BUDGET],
    ["WINDOW_UPDATE", only(h2.windowUpdate(0, 1)), OVER_BUDGET],
    ["frames of an unknown type", only(h2Frame(0x77, 0, 0)), OVER_BUDGET],
    ["empty DATA frames", after(open(1, "VerifyStream"), 60_000, h2Frame(DATA, 0, 1)), OVER_BUDGET],
  ])("of %s", async (_, flood, reason) => {
    const client = await h2.dialHttp2(keyward.url);
    const [, served] = await Promise.all([client.send(flood()), isServed()]);
    await client.until(() => false);
    expect([client.goAways.at(-1), served]).toEqual([{ code: ENHANCE_YOUR_CALM, reason }, true]);
    await expectNoHarm();
  });

  test("of window updates that let out a byte each", async () => {
    const client = await h2.dialHttp2(keyward.url, { settings: h2.initialWindow(0) });
    await client.send(echo(1, 200_000));
    // A frame that answers a dribble must not pay for the updates that come with the next.
    const dribble = Buffer.concat([h2.windowUpdate(1, 1), times(50, () => h2.windowUpdate(0, 1))]);
    for (let round = 0; round < 2000 && !client.socket.closed; round++) {
      await client.send(dribble);
      await client.until(() => client.replyOn(1).body.length > round);
    }
    expect(client.goAways.at(-1)).toEqual({ code: ENHANCE_YOUR_CALM, reason: OVER_BUDGET });
    await expectNoHarm();
  });

  test("of requests from a peer that never reads", async () => {
    const client = await h2.dialHttp2(keyward.url);
    client.socket.pause();
    const probe = h2.headerBlock(h2.requestFields("HEAD", "/healthz"));
    let sent = 0;
    for (; sent < 1e6 && !client.socket.destroyed; sent += 5000)
      await client.send(times(5000, (id) => h2Frame(HEADERS, END_HEADERS | END_STREAM, 2 * sent + id, probe)));
    expect(sent).toBeLessThan(1e6);
    await expectNoHarm();
  });

  test("of replies behind closed windows is refused at 64 MiB, and cut when all hold 128 MiB", async () => {
    const clients = [];
    for (const count of [275, 220, 100]) {
      const client = await h2.dialHttp2(keyward.url, { settings: h2.initialWindow(0) });
      clients.push(client);
      for (let index = 0; index < count; index++) await client.send(echo(2 * index + 1, 250_000));
      await client.sync();
      expect((await retainedBytes(keyward)) - baseline).toBeLessThan(1.1 * MAX_HELD_BYTES);
    }
    await clients[0].until(() => false);
    expect([clients[0].replyOn(499).reset, clients[0].replyOn(549).reset]).toEqual([undefined, h2.REFUSED_STREAM]);
    expect(clients.map(({ goAways }) => goAways[0]?.reason)).toEqual([
      "it holds too much memory",
      undefined,
      undefined,
    ]);
    for (const { socket } of clients) socket.destroy();
    await expectNoHarm();
  });

  test("of bodies that come a byte at a time, amid large frames, keeps only those bytes", async () => {
    const client = await h2.dialHttp2(keyward.url);
    await client.send(times(200, (id) => open(id, id % 4 === 1 ? "Verify" : "VerifyStream")));
    await client.send(times(200, (id) => h2Frame(DATA, 0, id, frame(Buffer.alloc(0), 0, 200_000))));
    for (let round = 0; round < 400; round++)
      await client.send(
        times(200, (id) => h2Frame(DATA, 0, id, "a")),
        h2Frame(0x77, 0, 0, Buffer.alloc(16_384)),
      );
    await client.sync();
    expect([client.goAways, (await retainedBytes(keyward)) - baseline < 6e6]).toEqual([[], true]);
  });

  test("of data past a stream's window resets that stream", async () => {
    const client = await h2.dialHttp2(keyward.url, { settings: h2.initialWindow(0) });
    const requests = Buffer.concat(Array(20).fill(frame(field(5, "x".repeat(100_000)))));
    await client.send(open(1, "VerifyStream"), h2.dataFrames(1, requests));
    expect((await client.reply(1)).reset).toBe(h2.FLOW_CONTROL_ERROR);
    await expectNoHarm();
  });

  test("of deadlines that pass moves a proxy to a new connection, and loses none of its other calls", async () => {
    const client = await h2.dialHttp2(keyward.url);
    await client.send(
      open(1),
      times(2500, (id) => Buffer.concat([open(id + 2), cancel(id + 2)])),
    );
    await client.send(h2.dataFrames(1, frame(field(1, token))));
    expect((await client.reply(1)).trailers).toEqual({ "grpc-status": "0" });
    expect(client.goAways[0].code).toBe(0);
  });

  test("is not what a busy client does: it may ping with every call, and cancel all of them at once", async () => {
    const client = await h2.dialHttp2(keyward.url, { settings: h2.initialWindow(1e9) });
    const body = frame(field(1, token));
    const chatter = Buffer.concat([
      h2Frame(h2.PING, 0, 0, "12345678"),
      h2.windowUpdate(0, 1000),
      h2.windowUpdate(0, 1),
    ]);
    await client.send(times(15_000, (id) => Buffer.concat([open(id), h2.dataFrames(id, body), chatter, cancel(id)])));
    await client.send(
      times(1024, (id) => open(30_000 + id)),
      times(1024, (id) => cancel(30_000 + id)),
    );
    await client.send(h2.request(40_001, "GET", "/healthz"));
    expect([(await client.reply(40_001)).headers[":status"], client.goAways]).toEqual(["200", []]);
    expect(client.replyOn(29_999).trailers).toEqual({ "grpc-status": "0" });
  });
});

describe("a peer that takes its time", () => {
  async function start(settings) {
    const provider = await startProvider();
    const { service, serve } = await startInProcess({ issuers: [provider.issuer()] });
    const [clock, routes] = [createTestClock(Date.now()), createMainRoutes(service)];
    const peerErrors = [];
    const url = await serve(routes, { http2: "keyward", clock, onPeerError: (code) => peerErrors.push(code) });
    const [client, bystander] = [await h2.dialHttp2(url, { settings }), await h2.dialHttp2(url)];
    async function wait(seconds) {
      await bystander.sync();
      await clock.advance(1000 * seconds);
      await bystander.sync();
      expect(bystander.goAways).toEqual([]);
    }
    await client.sync();
    return { client, wait, peerErrors, quotas: routes.quotas };
  }

  test.each([
    ["a frame", open(1).subarray(0, 12)],
    ["a header block", h2Frame(HEADERS, 0, 1, "\x82")],
  ])("has 10 s for %s", async (_, beginning) => {
    const { client, wait, peerErrors } = await start();
    await wait(100);
    await client.send(beginning);
    await wait(9);
    expect(peerErrors).toEqual([]);
    await client.send(Buffer.alloc(1));
    await wait(2);
    await client.until(() => false);
    expect(client.goAways).toMatchObject([
      { code: ENHANCE_YOUR_CALM, reason: expect.stringContaining("took too long") },
    ]);
  });

  test("has 10 s for a request, and any time for a stream", async () => {
    const { client, wait, quotas } = await start();
    await client.send(open(1), h2Frame(DATA, 0, 1, "\0\0"), open(3, "GetJwks"), open(5, "VerifyStream"));
    const resetsAfter = async (seconds) => {
      await client.sync();
      await wait(seconds);
      await client.sync();
      return [...[1, 3, 5].map((id) => client.replyOn(id).reset), quotas.bufferedBytes.used()];
    };
    expect(await resetsAfter(9)).toEqual([undefined, undefined, undefined, 2]);
    expect(await resetsAfter(2)).toEqual([h2.CANCEL, h2.CANCEL, undefined, 0]);
  });

  test.each([
    ["closed", 0],
    ["dribbled", 1000],
  ])("loses a reply behind a %s window after a minute, and then its connection", async (_, bytes) => {
    const { client, wait } = await start(h2.initialWindow(0));
    await client.send(echo(1, 200_000), echo(3, 200_000), h2.windowUpdate(0, 1e6));
    for (let round = 0; round < 7; round++) {
      expect([client.replyOn(1).reset, client.goAways]).toEqual([undefined, []]);
      // The other call is slow too, but makes progress.
      await client.send(h2.windowUpdate(3, 4000), ...(bytes ? [h2.windowUpdate(1, bytes)] : []));
      await client.sync();
      await wait(9);
      await client.sync();
    }
    expect([client.replyOn(1).reset, client.goAways[0].code]).toEqual([h2.CANCEL, 0]);
    await client.send(h2.windowUpdate(3, 1e6));
    await client.until(() => false);
    expect(client.replyOn(3).trailers).toEqual({ "grpc-status": "0" });
  });

  test("is cut after a minute in which it has not read its socket", async () => {
    const { client, wait, peerErrors } = await start(h2.initialWindow(1e9));
    client.socket.pause();
    await client.send(h2.windowUpdate(0, 1e9));
    for (let index = 0; index < 120; index++) await client.send(echo(2 * index + 1, 250_000));
    await wait(50);
    expect(peerErrors).toEqual([]);
    await wait(15);
    expect(peerErrors).toEqual(["ENHANCE_YOUR_CALM"]);
  });

  test("is asked to leave after five idle minutes, also if it does not answer the ping", async () => {
    const { client, wait } = await start();
    await wait(290);
    expect(client.goAways).toEqual([]);
    await wait(15);
    await client.until(() => false);
    expect(client.goAways.map(({ code }) => code)).toEqual([0, 0]);
  });
});
