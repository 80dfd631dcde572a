// Load with many different tokens, which h2load cannot send. Every reply is checked.
import { once } from "node:events";
import { connect } from "node:http2";
import { call, field, frame, rpcPath, unframe } from "../../test/support/wire.js";

/** `allow` and `verified` are a response's first two fields. */
export const isAllow = (bytes, at) => bytes.readUInt32BE(at) === 0x08011001;

export const requestOf = (token) => field(1, token);

/** Goes through the items again and again. */
export function cycle(items) {
  let index = 0;
  return () => items[index++ % items.length];
}

export function groups(items, size) {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, index) =>
    items.slice(index * size, (index + 1) * size),
  );
}

async function withSession(url, work) {
  const session = connect(url, { settings: { initialWindowSize: 2 ** 24 }, maxSessionMemory: 100 });
  await once(session, "connect");
  session.setLocalWindowSize(2 ** 26);
  try {
    return await work(session);
  } finally {
    session.destroy();
  }
}

/** `size` requests for one write on a stream. */
export const streamChunks = (tokens, size = 100) =>
  groups(tokens, size).map((group) => ({
    count: group.length,
    bytes: Buffer.concat(group.map((token) => frame(requestOf(token)))),
  }));

/** Keeps `window` requests in flight on one `VerifyStream` while `next` gives chunks. Resolves to the allows. */
export function pumpStream(url, next, window = 1000) {
  return withSession(url, async (session) => {
    const stream = session.request({
      ":method": "POST",
      ":path": rpcPath("VerifyStream"),
      "content-type": "application/grpc",
      te: "trailers",
    });
    let [sent, allowed, rest] = [0, 0, Buffer.alloc(0)];
    function fill() {
      while (sent - allowed < window && !stream.writableEnded) {
        const chunk = next();
        sent += chunk?.count ?? 0;
        if (chunk) stream.write(chunk.bytes);
        else stream.end();
      }
    }
    fill();
    for await (const chunk of stream) {
      const bytes = rest.length > 0 ? Buffer.concat([rest, chunk]) : chunk;
      let at = 0;
      for (
        ;
        at + 5 <= bytes.length && at + 5 + bytes.readUInt32BE(at + 1) <= bytes.length;
        at += 5 + bytes.readUInt32BE(at + 1), allowed++
      ) {
        if (!isAllow(bytes, at + 5)) throw new Error(`${url} denied a token`);
      }
      rest = bytes.subarray(at);
      fill();
    }
    if (allowed !== sent) throw new Error(`${url} answered ${allowed} of ${sent}`);
    return allowed;
  });
}

/** Turns `work`, which goes on while `running()` and resolves to a count, into a measure of its rate. */
export const rateOf = (work) => async (seconds) => {
  const startMs = performance.now();
  const count = await work(() => performance.now() - startMs < seconds * 1000);
  return count / ((performance.now() - startMs) / 1000);
};

/** `next` gives chunks, as `streamChunks` makes them. */
export const streamRate = (url, next) => rateOf((running) => pumpStream(url, () => (running() ? next() : undefined)));

export const batchesOf = (tokens, size = 250) =>
  groups(tokens, size).map((group) => ({
    count: group.length,
    bytes: frame(Buffer.concat(group.map((token) => field(1, requestOf(token))))),
  }));

function allowsIn(batch) {
  let count = 0;
  for (let at = 0; at < batch.length; count++) {
    // Every response here has a length of two bytes.
    if (!isAllow(batch, at + 3)) throw new Error("a token in a batch was denied");
    at += 3 + (batch[at + 1] & 0x7f) + (batch[at + 2] << 7);
  }
  return count;
}

/** Keeps eight batches in flight. */
export const batchRate = (url, next) =>
  rateOf((running) =>
    withSession(url, async (session) => {
      let allowed = 0;
      async function loop() {
        while (running()) {
          const { bytes, count } = next();
          const { body } = await call(session, rpcPath("VerifyBatch"), [bytes]);
          if (allowsIn(unframe(body)[0]) !== count) throw new Error(`${url} did not answer a whole batch`);
          allowed += count;
        }
      }
      await Promise.all(Array.from({ length: 8 }, loop));
      return allowed;
    }),
  );
