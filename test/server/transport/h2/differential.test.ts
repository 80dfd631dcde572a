import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import { createMainRoutes } from "../../../../dist/src/server/listener-routes.js";
import * as h2 from "../../../support/h2-frames.js";
import { startInProcess } from "../../../support/in-process.js";
import { startProvider } from "../../../support/provider.js";
import { tamper } from "../../../support/tokens.js";
import { field, frame, rpcPath } from "../../../support/wire.js";

const { h2Frame, DATA, HEADERS, END_STREAM, END_HEADERS } = h2;

// One service behind two ports: one with our HTTP/2, one with Node's.
let urls, errors, calls;

beforeAll(async () => {
  const provider = await startProvider();
  const running = await startInProcess({ issuers: [provider.issuer()] });
  errors = running.errors;
  await new Promise((resolve) => running.service.state().issuers.get("corp").keyProvider.subscribe(resolve));
  const routes = createMainRoutes(running.service);
  urls = await Promise.all(["keyward", "node"].map((http2) => running.serve(routes, { http2 })));

  const good = await provider.key.sign();
  // Its identity headers need more than one frame.
  const wide = await provider.key.sign({ roles: Array.from({ length: 900 }, (_, role) => `ü-${role}-ü`) });
  const messages = (count) => Buffer.concat(Array.from({ length: count }, (_, id) => frame(verify(good, `${id}`))));
  const verify = (token, id = "") => Buffer.concat([field(1, token), field(5, id)]);
  const post = (path, type, body, rest) => ({
    fields: h2.requestFields("POST", path, { "content-type": type, ...rest }),
    body: Buffer.from(body),
  });
  const grpc = (path, body, rest) => post(path, "application/grpc", body, { te: "trailers", ...rest });
  const get = (path, rest, method = "GET") => ({ fields: h2.requestFields(method, path, rest), body: Buffer.alloc(0) });
  const check = field(1, field(4, field(2, field(3, Buffer.concat([field(1, "authorization"), field(2, good)])))));
  calls = [
    grpc(rpcPath("Verify"), frame(verify(good)), { "x-request-id": "a-1", "grpc-timeout": "50S" }),
    grpc(rpcPath("Verify"), frame(verify(tamper(good)))),
    grpc(rpcPath("Verify"), frame(gzipSync(verify(good)), 1), { "grpc-encoding": "gzip" }),
    grpc(rpcPath("Verify"), frame(verify(good)).subarray(0, 40)),
    grpc(rpcPath("Verify"), ""),
    grpc(rpcPath("VerifyBatch"), frame(Buffer.concat(Array(3).fill(field(1, verify(wide)))))),
    grpc(rpcPath("VerifyStream"), messages(5)),
    grpc(rpcPath("VerifyStream"), messages(3), { "grpc-encoding": "gzip" }),
    grpc(rpcPath("GetJwks"), frame(Buffer.alloc(0))),
    grpc(rpcPath("Nothing"), frame(verify(good))),
    grpc("/envoy.service.auth.v3.Authorization/Check", frame(check)),
    post(rpcPath("Verify"), "application/json", JSON.stringify({ token: good })),
    post(rpcPath("Verify"), "application/proto", verify(good), { "content-length": `${verify(good).length}` }),
    post(rpcPath("Verify"), "application/grpc-web+proto", frame(verify(good))),
    post(rpcPath("Verify"), "text/plain", "a"),
    post("/auth", "text/plain", "a body that nobody reads", { authorization: `Bearer ${good}` }),
    get("/auth", { authorization: `Bearer ${wide}` }),
    get("/auth", {}, "HEAD"),
    get("/.well-known/jwks.json"),
    get("/.well-known/jwks.json", {}, "HEAD"),
    get("/.well-known/jwks.json", {}, "OPTIONS"),
    get("/nothing?a=b"),
  ];
});

/** The bytes in pieces of at most 16,000, also cut at each of `places`. Pieces may be empty. */
function split(bytes, places) {
  const forced = Array.from({ length: bytes.length / 16_000 }, (_, index) => 16_000 * (index + 1));
  const ends = [...places.map((place) => place % (bytes.length + 1)), ...forced, bytes.length].sort((a, b) => a - b);
  return ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end));
}

function padded(type, flags, id, payload, padding) {
  if (padding === undefined) return h2Frame(type, flags, id, payload);
  return h2Frame(type, flags | h2.PADDED, id, Buffer.concat([Buffer.of(padding), payload, Buffer.alloc(padding)]));
}

/** The frames of one call, in runs that others may come between. */
function framesOf({ fields, body }, id, { blockCuts, bodyCuts, padding, priority, ending, indexed }) {
  const endsAtOnce = body.length === 0 && ending === "flag";
  const head = split(h2.headerBlock(fields, { indexed }), blockCuts).map((fragment, index, { length }) => {
    const last = index === length - 1 ? END_HEADERS : 0;
    if (index > 0) return h2Frame(h2.CONTINUATION, last, id, fragment);
    const flags = last | (endsAtOnce ? END_STREAM : 0) | (priority ? h2.HAS_PRIORITY : 0);
    return padded(HEADERS, flags, id, Buffer.concat([Buffer.alloc(priority ? 5 : 0), fragment]), padding);
  });
  const data = (endsAtOnce ? [] : split(body, bodyCuts)).map((piece, index, { length }) =>
    padded(DATA, ending === "flag" && index === length - 1 ? END_STREAM : 0, id, piece, padding),
  );
  const ends = {
    flag: [],
    empty: [h2Frame(DATA, END_STREAM, id)],
    trailers: [h2Frame(HEADERS, END_STREAM | END_HEADERS, id, h2.headerBlock({ "x-trailer": "a" }))],
  };
  return [Buffer.concat(head), ...data, ...ends[ending]];
}

const NOISE = [
  h2Frame(h2.PING, 0, 0, "12345678"),
  h2Frame(0x77, 0xff, 1, "?"),
  h2Frame(h2.PRIORITY, 0, 99, "\0\0\0\0\0"),
];

function interleave(queues, turns) {
  // Streams open in the order of their numbers.
  const frames = [];
  let opened = 0;
  for (let step = 0; queues.some(({ length }) => length > 0); step++) {
    const turn = turns[step] ?? 0;
    const ready = queues.slice(0, opened + 1).filter(({ length }) => length > 0);
    const queue = ready[turn % ready.length];
    if (queue === queues[opened]) opened++;
    frames.push(queue.shift(), ...(turn % 7 === 1 ? [NOISE[turn % NOISE.length]] : []));
  }
  return Buffer.concat(frames);
}

/** Sends the calls, gives back windows in steps, and checks that the server stays inside them. */
async function converse(url, { planned, turns, cuts, window, step }) {
  const windows = new Map([[0, 65_535]]);
  const overruns = [];
  const client = await h2.dialHttp2(url, {
    settings: h2.initialWindow(window),
    onFrame({ type, flags, id, payload }) {
      if (type === HEADERS && !windows.has(id)) windows.set(id, window);
      for (const owner of type === DATA || type === HEADERS ? [0, id] : []) {
        const left = windows.get(owner) - (type === DATA ? payload.length : 0);
        if (left < 0 || payload.length > 16_384) overruns.push(id);
        // The step grows, or a small one would take thousands of round trips.
        const more = left === 0 && !(owner && flags & END_STREAM) ? step + client.replyOn(id).body.length : 0;
        windows.set(owner, left + more);
        if (more > 0) owed.push(h2.windowUpdate(owner, more));
      }
      if (sent && owed.length > 0) void client.send(...owed.splice(0));
    },
  });
  // Nothing may come between the pieces of a frame.
  const owed = [];
  let sent = false;
  const ids = planned.map((_, index) => 2 * index + 1);
  const queues = planned.map(({ call, shape }, index) => framesOf(calls[call], ids[index], shape));
  for (const piece of split(interleave(queues, turns), cuts)) {
    await client.send(piece);
    // The server shares this event loop, so it reads each piece by itself.
    await new Promise((resolve) => setImmediate(() => setImmediate(resolve)));
  }
  sent = true;
  await client.send(...owed.splice(0));
  const replies = [];
  for (const id of ids) {
    const { headers: { date, ...headers } = {}, trailers, body, ended } = await client.reply(id);
    replies.push({ headers, hasDate: date !== undefined, trailers, body, ended });
  }
  client.socket.destroy();
  return { replies, overruns, goAways: client.goAways };
}

test("both transports give the same replies for any split, padding, interleaving and window size", async () => {
  const places = (maxLength) => fc.array(fc.nat(), { maxLength });
  const shape = fc.record({
    blockCuts: places(2),
    bodyCuts: places(4),
    padding: fc.option(fc.nat(255), { nil: undefined, freq: 2 }),
    priority: fc.boolean(),
    indexed: fc.boolean(),
    ending: fc.constantFrom("flag", "flag", "empty", "trailers"),
  });
  const conversation = fc.record({
    planned: fc.array(fc.record({ call: fc.nat(calls.length - 1), shape }), { minLength: 1, maxLength: 4 }),
    turns: fc.array(fc.nat(), { maxLength: 30, size: "max" }),
    cuts: places(8),
    window: fc.oneof(fc.constantFrom(0, 1, 16_384, 65_535, 2 ** 31 - 1), fc.nat(2000)),
    step: fc.integer({ min: 1, max: 40_000 }),
  });
  const statuses = new Set();
  await fc.assert(
    fc.asyncProperty(conversation, async (plan) => {
      const [ours, nodes] = [await converse(urls[0], plan), await converse(urls[1], plan)];
      expect(ours).toEqual({ replies: nodes.replies, overruns: [], goAways: [] });
      expect(ours.replies.filter(({ ended }) => !ended)).toEqual([]);
      for (const { headers, trailers } of ours.replies)
        statuses.add(`${headers[":status"]} ${trailers?.["grpc-status"]}`);
    }),
    { numRuns: Number(process.env.RUNS ?? 300) },
  );
  expect([...statuses]).toEqual(expect.arrayContaining(["200 0", "200 12", "200 undefined", "401 undefined"]));
  expect(errors).toEqual([]);
});
