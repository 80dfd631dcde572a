// `VerifyBatch` from Node's client, which is fast enough for calls that are this few. Every reply is checked.
import { once } from "node:events";
import { connect } from "node:http2";
import { call, field, frame, rpcPath, unframe } from "../../test/support/wire.js";
import { VERIFY, verifyRequest } from "./calls.js";
import { cycle, rateOf } from "./measure.js";

export const BATCH_SIZE = 250;
const IN_FLIGHT = 8;
const ALLOW = Number.parseInt(VERIFY.allow, 16);

function batchesOf(tokens) {
  return Array.from({ length: Math.ceil(tokens.length / BATCH_SIZE) }, (_, index) => {
    const group = tokens.slice(index * BATCH_SIZE, (index + 1) * BATCH_SIZE);
    return { count: group.length, bytes: frame(Buffer.concat(group.map((token) => field(1, verifyRequest(token))))) };
  });
}

function allowsIn(batch) {
  let count = 0;
  for (let at = 0; at < batch.length; count++) {
    // Every response here has a length of two bytes.
    if (batch.readUInt32BE(at + 3) !== ALLOW) throw new Error("a token in a batch was denied");
    at += 3 + (batch[at + 1] & 0x7f) + (batch[at + 2] << 7);
  }
  return count;
}

/** Measures decisions a second. The tokens go in order, in a cycle that goes on from run to run. */
export function batchPeak({ url }, tokens) {
  const next = cycle(batchesOf(tokens.list()));
  return rateOf(async (running) => {
    const session = connect(url, { settings: { initialWindowSize: 2 ** 24 }, maxSessionMemory: 100 });
    await once(session, "connect");
    session.setLocalWindowSize(2 ** 26);
    let allowed = 0;
    async function loop() {
      do {
        const { bytes, count } = next();
        const { body } = await call(session, rpcPath("VerifyBatch"), [bytes]);
        if (allowsIn(unframe(body)[0] ?? []) !== count) throw new Error(`${url} did not answer a whole batch`);
        allowed += count;
      } while (running());
    }
    await Promise.all(Array.from({ length: IN_FLIGHT }, loop)).finally(() => session.destroy());
    return allowed;
  });
}
