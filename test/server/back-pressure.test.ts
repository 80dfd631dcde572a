import { expect, test, vi } from "vitest";
import { createMainRoutes } from "../../dist/src/server/listener-routes.js";
import { defer } from "../support/cleanup.js";
import { PATIENT } from "../support/fleet.js";
import { grpcClient } from "../support/grpc.js";
import { startInProcess } from "../support/in-process.js";
import { jsonClient, startKeyward } from "../support/keyward.js";
import { MEMORY_PROBE, retainedBytes } from "../support/memory.js";
import { startProvider } from "../support/provider.js";
import { createKey, tamper } from "../support/tokens.js";
import { field, frame, openCall, openHttp2, ping, rpcPath, unframe } from "../support/wire.js";

const MAX_ROUNDS = 1000;
/** One brings the server's window update, the next may overtake the data that this lets out, the last follows it. */
const PINGS_PER_ROUND = 3;

/** True when the stream drains. False when the server, for all its turns in a round of PINGs, has decided nothing. */
async function drains(keyward, session, stream) {
  let drained = false;
  stream.once("drain", () => {
    drained = true;
  });
  let decidedBefore;
  for (let round = 0; round < MAX_ROUNDS; round++) {
    for (let count = 0; count < PINGS_PER_ROUND && !drained; count++) await ping(session);
    if (drained) return true;
    const decided = await keyward.metric("keyward_decisions_total");
    if (decided === decidedBefore) return drained;
    decidedBefore = decided;
  }
  throw new Error("the server neither takes more requests nor stops deciding");
}

test.each([
  ["the fast path", {}],
  ["Connect", { "grpc-encoding": "gzip" }],
])("in %s, a client that never reads costs bounded memory, and loses no answer", async (_, headers) => {
  const provider = await startProvider();
  const keyward = await startKeyward({ issuers: [provider.issuer({ refresh: PATIENT })] }, MEMORY_PROBE);
  const token = await provider.key.sign({ pad: "x".repeat(1000) });
  expect(await keyward.verdict(token)).toBe("allow");
  const before = await retainedBytes(keyward);
  const session = openHttp2(keyward.url);
  const { stream, reply } = openCall(session, rpcPath("VerifyStream"), headers);
  stream.pause();

  // Up to 80 MB, or until the server takes no more.
  const chunk = Buffer.concat(Array(40).fill(frame(field(1, token))));
  let sent = 0;
  for (let flowing = true; flowing && sent < 50_000; sent += 40) {
    flowing = stream.write(chunk) || (await drains(keyward, session, stream));
  }
  expect(sent).toBeLessThan(5000);
  expect((await retainedBytes(keyward)) - before).toBeLessThan(8_000_000);
  expect(await keyward.verdict(token)).toBe("allow");

  stream.resume().end();
  const { body, headers: trailers } = await reply;
  expect([unframe(body).length, trailers["grpc-status"]]).toEqual([sent, "0"]);
});

test("batches of new tokens starve nobody, and past the queue's bound are answered overloaded", async () => {
  const [costly, key] = [createKey(), createKey()];
  const provider = await startProvider({ keys: [costly, key] });
  // The service shares this event loop, so the race below is run in turns of the loop, whatever each of them takes.
  const { service, serve } = await startInProcess({ issuers: [provider.issuer({ refresh: PATIENT })] });
  const url = await serve(createMainRoutes(service));
  const keyward = { ...jsonClient(url), address: new URL(url).host };
  const good = await key.sign();
  expect(await keyward.verdict(good)).toBe("allow");

  // The queue judges work by this clock. With a millisecond for each reading, one batch fills it on any machine.
  let nowMs = performance.now();
  const stopwatch = vi.spyOn(performance, "now").mockImplementation(() => ++nowMs);
  defer(() => stopwatch.mockRestore());

  // A bad signature is never cached, so each of these costs a whole check.
  const requests = Array(1000).fill({ token: tamper(await costly.sign()) });
  const client = grpcClient(keyward.address);
  const answers = [];
  const batches = Array.from({ length: 30 }, () =>
    client.call("VerifyBatch", { requests }).then(({ responses }) => answers.push(responses.at(-1))),
  );
  await Promise.race(batches);
  expect(answers[0]).toMatchObject({ reason: "overloaded", http_status: 503 });

  const other = grpcClient(keyward.address);
  const small = await other.call("VerifyBatch", { requests: [{ token: good }] });
  expect([small.responses[0].allow, await keyward.verdict(good), await keyward.status("/readyz")]).toEqual([
    true,
    "allow",
    200,
  ]);
  expect(answers.filter(({ reason }) => reason === "signature_invalid")).toEqual([]);
  await Promise.all(batches);
  expect(new Set(answers.map(({ reason }) => reason))).toEqual(new Set(["overloaded", "signature_invalid"]));
});
