import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { grpcClient } from "../support/grpc.js";
import { startKeyward } from "../support/keyward.js";
import { MEMORY_PROBE, retainedBytes } from "../support/memory.js";
import { startProvider } from "../support/provider.js";
import { createKey, tamper } from "../support/tokens.js";
import { field, frame, openCall, openHttp2, rpcPath, unframe } from "../support/wire.js";

test.each([
  ["the fast path", {}],
  ["Connect", { "grpc-encoding": "gzip" }],
])("in %s, a client that never reads costs bounded memory, and loses no answer", async (_, headers) => {
  const provider = await startProvider();
  const keyward = await startKeyward({ issuers: [provider.issuer()] }, MEMORY_PROBE);
  const token = await provider.key.sign({ pad: "x".repeat(1000) });
  expect(await keyward.verdict(token)).toBe("allow");
  const before = await retainedBytes(keyward);
  const { stream, reply } = openCall(openHttp2(keyward.url), rpcPath("VerifyStream"), headers);
  stream.pause();

  // Up to 80 MB, or until the server has taken nothing for a second.
  const chunk = Buffer.concat(Array(40).fill(frame(field(1, token))));
  let sent = 0;
  for (let flowing = true; flowing && sent < 50_000; sent += 40) {
    flowing = stream.write(chunk) || (await Promise.race([once(stream, "drain"), sleep(1000, false)]));
  }
  expect(sent).toBeLessThan(5000);
  expect((await retainedBytes(keyward)) - before).toBeLessThan(8_000_000);
  expect(await keyward.verdict(token)).toBe("allow");

  stream.resume().end();
  const { body, headers: trailers } = await reply;
  expect([unframe(body).length, trailers["grpc-status"]]).toEqual([sent, "0"]);
});

test("batches of new tokens starve nobody, and past the queue's bound are answered overloaded", async () => {
  const [costly, key] = [createKey({ alg: "ES512" }), createKey()];
  const provider = await startProvider({ keys: [costly, key] });
  const keyward = await startKeyward({ issuers: [provider.issuer()] });
  const good = await key.sign();
  expect(await keyward.verdict(good)).toBe("allow");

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
