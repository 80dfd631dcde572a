// One HTTP/2 connection, without a socket. The input is a list of steps, each of four bytes (type, flags, stream,
// length) and a payload, so that most mutations still give frames. Whatever comes, what we send must be lawful.
import assert from "node:assert/strict";
import { Connection } from "../../../dist/src/server/transport/h2/connection.js";
import { ConnectionError, FrameReader } from "../../../dist/src/server/transport/h2/frames.js";
import * as h2 from "../../support/h2-frames.js";

const { DATA, HEADERS, RST_STREAM, SETTINGS, GOAWAY, WINDOW_UPDATE, END_STREAM, END_HEADERS } = h2;
/** Steps that are no frame of their own type. */
const [RAW, LARGE_DATA, TICK, RETIRE, RESUME, HOLD_OUTPUT] = [16, 17, 18, 19, 20, 21];

function step(type, flags = 0, id = 0, payload = "") {
  const bytes = Buffer.from(payload, "latin1");
  return Buffer.concat([Buffer.of(type, flags, id, bytes.length), bytes]);
}
const block = (path, rest = "") => `\x83\x86\x41\x01a\x04\x02${path}${rest}`;
const open = (id, path, flags = 0, rest = "") => step(HEADERS, END_HEADERS | flags, id, block(path, rest));
const widen = (id, bytes) => step(WINDOW_UPDATE, 0, id, h2.uint32(bytes));

export const seeds = [
  [
    open(1, "/u"),
    step(DATA, 0, 1, "ab"),
    step(DATA, END_STREAM | h2.PADDED, 1, "\x02cd\0\0"),
    open(3, "/n", END_STREAM),
  ],
  [open(1, "/u", 0, "\x5c\x012"), step(DATA, 0, 1, "ab"), step(HEADERS, END_HEADERS | END_STREAM, 1, "\x90")],
  [
    step(SETTINGS, 0, 0, h2.initialWindow(3)),
    open(1, "/s"),
    step(DATA, 0, 1, "abcdefgh"),
    widen(1, 2),
    step(TICK, 255),
  ],
  [
    open(1, "/b", END_STREAM),
    open(3, "/b", END_STREAM),
    step(HOLD_OUTPUT),
    widen(0, 1e6),
    widen(1, 1e6),
    step(TICK, 40),
  ],
  [open(1, "/p"), step(LARGE_DATA, 9, 1), step(RESUME), step(LARGE_DATA, 15, 1), step(RST_STREAM, 0, 1, h2.uint32(8))],
  [step(HEADERS, h2.HAS_PRIORITY, 1, `\0\0\0\0\0${block("/e")}`), step(h2.CONTINUATION, END_HEADERS, 1, "\xbe")],
  [open(1, "/s"), step(RETIRE), open(3, "/u"), step(h2.PING, 1, 0, "farewell"), open(5, "/u"), step(DATA, 1, 3)],
  [step(RAW, 0, 0, h2.h2Frame(h2.PING, 0, 0, "12345678")), step(GOAWAY, 0, 0, Buffer.alloc(8)), open(1, "/r")],
  [
    step(SETTINGS, 0, 0, Buffer.concat([h2.setting(1, 0), h2.setting(5, 20_000)])),
    step(h2.PRIORITY, 0, 3, "\0\0\0\0\0"),
  ],
].map((steps) => Buffer.concat(steps));

/** By path, the ways in which endpoints use a call. `write` notes what it sends. */
const HANDLERS = {
  "/u": (call, seen, note) =>
    call.read((_, last) => last && call.reply(200, [], note(seen.body), ["grpc-status", "0"])),
  "/b": (call, _, note) => call.reply(200, ["x-long", "x".repeat(20_000)], note("y".repeat(150_000))),
  "/r": (call) => call.read(() => call.reset("failed")),
  "/p": (call) => call.read(() => call.pause()),
  "/e"(call) {
    call.expectStream();
    call.begin(200, []);
    call.end(["grpc-status", "14"]);
  },
  "/s"(call, _, note) {
    call.expectStream();
    call.begin(200, []);
    call.onDrain(() => call.resume());
    call.read((chunk, last) => {
      call.write(note(chunk.toString("latin1")));
      if (last) call.end();
      else if (call.unsent() > 0) call.pause();
    });
  },
};

function stepsOf(data) {
  const steps = [];
  for (let at = 0; at + 4 <= data.length; at += 4 + data[at + 3]) {
    const [type, flags, id, length] = data.subarray(at);
    const payload = data.subarray(at + 4, at + 4 + length);
    const large = () => h2.dataFrames(id, Buffer.alloc(16_384 * (flags & 15), flags), { last: flags > 127 });
    const bytes = type === RAW ? payload : type === LARGE_DATA ? large() : h2.h2Frame(type, flags, id, payload);
    steps.push(type >= TICK && type <= HOLD_OUTPUT ? { type, flags } : { bytes });
  }
  return steps;
}

/** The frames in a client's bytes, up to the first that is wrong, when they are read in pieces of this size. */
function framesIn(bytes, pieceBytes) {
  const frames = [];
  const reader = new FrameReader(({ type, flags, streamId, bytes, start, end }) =>
    frames.push({ type, flags, id: streamId, payload: bytes.toString("latin1", start, end) }),
  );
  try {
    for (let at = 0; at < bytes.length; at += pieceBytes) reader.push(bytes.subarray(at, at + pieceBytes));
  } catch (error) {
    if (!(error instanceof ConnectionError)) throw error;
  }
  return frames;
}

export function fuzz(data) {
  const steps = [{ bytes: Buffer.concat([h2.PREFACE, h2.h2Frame(SETTINGS, 0, 0)]) }, ...stepsOf(data).slice(0, 40)];
  const input = Buffer.concat(steps.flatMap(({ bytes }) => bytes ?? []));
  const received = framesIn(input, input.length);
  assert.deepEqual(framesIn(input, 1 + (data.length % 13) + (input.length >> 6)), received);
  const from = (type, id) => received.filter((frame) => frame.type === type && frame.id === id);

  const calls = new Map();
  function onCall(call) {
    assert.ok(!calls.has(call.id));
    const seen = { call, body: "", written: "", whole: false, closes: 0 };
    calls.set(call.id, seen);
    call.onClose(() => seen.closes++);
    const read = call.read.bind(call);
    call.read = (reader) =>
      read((chunk, last) => {
        assert.ok(!seen.whole && !call.closed);
        Object.assign(seen, { body: seen.body + chunk.toString("latin1"), whole: last });
        reader(chunk, last);
      });
    function note(bytes) {
      seen.written += bytes;
      return bytes;
    }
    (HANDLERS[call.target] ?? (() => call.reply(404, [], "")))(call, seen, note);
  }
  const errors = [];
  const connection = new Connection({ onCall, onWork() {}, onError: (error) => errors.push(error) });

  const { add, replyOn } = h2.replyCollector();
  let lastId = 2 ** 31;
  const take = h2.frameParser((frame) => {
    const { type, id, payload } = frame;
    const reply = replyOn(id);
    assert.ok(payload.length <= 16_384);
    if (type === DATA || type === HEADERS) assert.ok(!reply.ended && reply.reset === undefined);
    if (type === DATA) assert.ok(reply.headers);
    if (type === GOAWAY) assert.ok(payload.readUInt32BE() <= lastId);
    if (type === GOAWAY) lastId = payload.readUInt32BE();
    add(frame);
  });
  function flush() {
    for (let output = "?"; output !== ""; take(Buffer.from(output, "latin1"))) {
      connection.settle();
      output = connection.takeOutput();
    }
  }

  let holding = false;
  for (const { type, flags, bytes } of steps) {
    if (bytes) connection.receive(bytes);
    if (type === TICK) connection.tick(2000 * flags);
    if (type === RETIRE) connection.retire();
    if (type === RESUME) for (const { call } of calls.values()) call.resume();
    if (type === HOLD_OUTPUT) holding = !holding;
    if (!holding) flush();
  }
  flush();
  connection.drop();

  for (const error of errors) if (!(error instanceof ConnectionError)) throw error;
  assert.deepEqual([connection.streamBytes, connection.blocked.size], [0, 0]);
  const numbers = (payload) => Buffer.from(payload, "latin1");
  const granted = (id) =>
    from(WINDOW_UPDATE, id).reduce((sum, { payload }) => sum + numbers(payload).readUInt32BE(), 0);
  const windows = from(SETTINGS, 0)
    .flatMap(({ payload }) => payload.match(/.{6}/gs) ?? [])
    .flatMap((entry) => (entry.startsWith("\0\x04") ? numbers(entry).readUInt32BE(2) : []));
  let sentBytes = 0;
  for (const [id, { body, whole, written, closes }] of calls) {
    const reply = replyOn(id);
    const sent = from(DATA, id).map(({ payload }) => payload);
    const ending = from(DATA, id).findIndex(({ flags }) => flags & END_STREAM);
    assert.ok(closes === 1 && id <= lastId && sent.join("").startsWith(body));
    if (whole && ending >= 0 && from(HEADERS, id).length === 1 && !(from(HEADERS, id)[0].flags & END_STREAM))
      assert.equal(body, sent.slice(0, ending + 1).join(""));
    assert.ok(
      reply.ended && !calls.get(id).call.method.includes("HEAD")
        ? reply.body === written
        : written.startsWith(reply.body),
    );
    assert.ok(reply.body.length <= Math.max(65_535, ...windows) + granted(id));
    sentBytes += reply.body.length;
  }
  assert.ok(sentBytes <= 65_535 + granted(0));
}
