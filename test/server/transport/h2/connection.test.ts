// The state machine alone, where a test can choose what comes in one read.
import { expect, test } from "vitest";
import { Connection } from "../../../../dist/src/server/transport/h2/connection.js";
import * as h2 from "../../../support/h2-frames.js";

const { h2Frame, DATA, HEADERS, END_HEADERS, END_STREAM } = h2;

function connect(onCall, settings) {
  const { add, replyOn } = h2.replyCollector();
  const seen = { frames: [], errors: [], works: 0 };
  const parse = h2.frameParser((frame) => add(frame, seen.frames.push(frame)));
  const connection = new Connection({
    onCall,
    onWork: () => seen.works++,
    onError: (error) => seen.errors.push(error),
  });
  function read(...frames) {
    connection.receive(Buffer.concat(frames));
    for (let output = "?"; output !== ""; parse(Buffer.from(output, "latin1"))) output = connection.takeOutput();
  }
  read(h2.PREFACE, h2Frame(h2.SETTINGS, 0, 0, settings));
  return { connection, read, replyOn, seen };
}

test("replies that wait for the connection's window go before new ones", () => {
  const { read, replyOn } = connect((call) => call.reply(200, [], "x".repeat(1000)));
  const ids = Array.from({ length: 200 }, (_, index) => 2 * index + 1);
  const get = (id) => h2.request(id, "GET", "/");
  read(...ids.slice(0, 100).map(get));
  read(h2.windowUpdate(0, 100_000 - 65_535 + 1000), ...ids.slice(100).map(get));
  expect(ids.filter((id) => replyOn(id).ended).slice(0, 100)).toEqual(ids.slice(0, 100));
});

test("a reply that comes later and cannot be sent is announced, so that its memory is counted", () => {
  const calls = [];
  const { connection, read, seen } = connect((call) => call.begin(200, [], calls.push(call)), h2.initialWindow(0));
  read(h2.request(1, "GET", "/"));
  const before = seen.works;
  calls[0].write("x".repeat(300_000));
  expect([seen.works > before, connection.heldBytes > 300_000]).toEqual([true, true]);
});

test("streams whose requests wait their turn, with full windows, get no call refused", () => {
  const { read, replyOn, seen } = connect((call) => call.expectStream());
  const window = Buffer.alloc(256 * 1024);
  for (let id = 1; id < 600; id += 2) read(h2.request(id, "POST", "/"), h2.dataFrames(id, window, { last: false }));
  expect([replyOn(599).reset, seen.errors]).toEqual([undefined, []]);
});

test("once a reply has ended, the reader gets no more, and no window update follows the reply", () => {
  const chunks = [];
  function onCall(call) {
    call.read((chunk) => call.reply(200, [], `${chunks.push(String(chunk))}`));
  }
  const { read, seen, replyOn } = connect(onCall, h2.initialWindow(0));
  const much = h2.dataFrames(1, Buffer.alloc(500_000), { last: false });
  read(h2.request(1, "POST", "/"), h2Frame(DATA, 0, 1, "a"));
  read(much);
  read(h2.windowUpdate(1, 1));
  read(much, h2Frame(DATA, END_STREAM, 1, "c"));
  expect([chunks, replyOn(1)]).toMatchObject([["a"], { body: "1", ended: true }]);
  expect(seen.frames.filter(({ id }) => id === 1).at(-1)).toMatchObject({ type: DATA, flags: END_STREAM });
});

test("trailers have the limit of headers", () => {
  const { read, replyOn } = connect(() => {});
  const block = Buffer.concat([
    h2.headerBlock({ ["x".repeat(4000)]: "" }, { indexed: true }),
    Buffer.alloc(20, 128 + 62),
  ]);
  read(h2.request(1, "POST", "/"), h2Frame(HEADERS, END_HEADERS | END_STREAM, 1, block));
  expect(replyOn(1).reset).toBe(h2.PROTOCOL_ERROR);
});

test("a request that is answered but never ends is stopped without an error", () => {
  const { connection, read, replyOn } = connect((call) => call.reply(200, [], "a"));
  read(h2.request(1, "POST", "/"));
  connection.tick(11_000);
  read();
  expect(replyOn(1)).toMatchObject({ body: "a", ended: true, reset: 0 });
});

test("a GOAWAY goes ahead of replies that have not left, but not of our settings", () => {
  const { connection, read, seen } = connect((call) => call.reply(200, [], ""));
  connection.receive(h2.request(1, "GET", "/"));
  connection.retire();
  read();
  expect(seen.frames.slice(-3).map(({ type }) => type)).toEqual([h2.GOAWAY, h2.PING, HEADERS]);
  const fresh = new Connection({ onWork() {} });
  fresh.retire();
  expect(fresh.takeOutput().charCodeAt(3)).toBe(h2.SETTINGS);
});

test("a peer that asks faster than it reads is slowed by the connection's window, and loses no call", () => {
  const reply = "x".repeat(4_000_000);
  const { connection, read, seen } = connect((call) => call.read((_, last) => last && call.reply(200, [], reply)));
  const ids = Array.from({ length: 60 }, (_, index) => 2 * index + 1);
  const body = Buffer.alloc(250_000);
  const updates = () => seen.frames.filter(({ type, id }) => type === h2.WINDOW_UPDATE && id === 0);
  let sent = 0;
  const window = () =>
    updates().reduce((sum, { payload }) => sum + payload.readUInt32BE(), 65_535 - sent * body.length);
  read(...ids.map((id) => h2.request(id, "POST", "/")));
  while (sent < ids.length && window() >= body.length) read(h2.dataFrames(ids[sent++], body));
  expect([sent < 34, connection.heldBytes < 2 ** 27, seen.errors]).toEqual([true, true, []]);
  read(...ids.slice(0, sent).map((id) => h2Frame(h2.RST_STREAM, 0, id, h2.uint32(h2.CANCEL))));
  expect(window()).toBeGreaterThan(3_000_000);
});

test("data that was on its way to streams that we ended costs the peer nothing", () => {
  const { read, seen } = connect((call) => call.reset("cancelled"));
  for (let id = 1; id < 400; id += 2) read(h2.request(id, "POST", "/"), ...Array(170).fill(h2Frame(DATA, 0, id, "a")));
  expect(seen.frames.filter(({ type }) => type === h2.GOAWAY)).toEqual([]);
});
