import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { HOT_BYTES } from "../../dist/src/decision/token-cache.js";
import { createState } from "../../dist/src/service/state.js";
import { grpcClient } from "../support/grpc.js";
import { startKeyward } from "../support/keyward.js";
import { MEMORY_PROBE, retainedBytes } from "../support/memory.js";
import { startProvider } from "../support/provider.js";
import { configOf } from "../support/world.js";

test("the cache stays within its bytes, whatever the tokens are like", async () => {
  const provider = await startProvider();
  const keyward = await startKeyward({ issuers: [provider.issuer()] }, MEMORY_PROBE);
  const client = grpcClient(keyward.address, { options: { "grpc.max_receive_message_length": -1 } });
  expect(await keyward.verdict(await provider.key.sign())).toBe("allow");
  const before = await retainedBytes(keyward);
  const shapes = [
    (id) => ({ sub: `${id}${"x".repeat(20_000)}€` }),
    (id) => ({ roles: Array.from({ length: 1200 }, (_, role) => `role-${id}-${role}`) }),
  ];
  for (const shape of shapes) {
    for (let batch = 0; batch < 8; batch++) {
      const requests = await Promise.all(
        Array.from({ length: 100 }, async (_, index) => ({
          token: await provider.key.sign(shape(100 * batch + index)),
        })),
      );
      expect((await client.call("VerifyBatch", { requests })).responses.every(({ allow }) => allow)).toBe(true);
    }
    const grown = (await retainedBytes(keyward)) - before;
    expect(grown).toBeGreaterThan(HOT_BYTES / 4);
    expect(grown).toBeLessThan(1.1 * HOT_BYTES);
  }
});

test("the heap holds no token once it has been answered", async () => {
  const provider = await startProvider();
  const keyward = await startKeyward({ issuers: [provider.issuer()] }, { nodeArgs: ["--heapsnapshot-signal=SIGUSR2"] });
  const tokens = await Promise.all(
    ["user-1", "user-2", "user-3"].map((sub) => provider.key.sign({ sub, scope: `read ${sub}` })),
  );
  for (let time = 0; time < 2; time++) {
    expect((await grpcClient(keyward.address).call("Verify", { token: `Bearer ${tokens[0]}` })).allow).toBe(true);
    expect(await keyward.verdict(tokens[1])).toBe("allow");
    expect((await fetch(`${keyward.url}/auth`, { headers: { authorization: `Bearer ${tokens[2]}` } })).status).toBe(
      200,
    );
  }
  // The last request of a connection, and the last text that a pattern matched, stay until the next.
  for (let count = 0; count < 3; count++) await keyward.verdict("Bearer x");

  void keyward.signal("SIGUSR2");
  const snapshot = () =>
    readdirSync(keyward.dir)
      .filter((name) => name.endsWith(".heapsnapshot"))
      .map((name) => readFileSync(join(keyward.dir, name), "latin1"))[0] ?? "";
  await expect.poll(() => snapshot().trimEnd().endsWith("]}"), { interval: 250, timeout: 50_000 }).toBe(true);
  const heap = snapshot();
  expect(heap.includes("read user-3")).toBe(true);
  expect(tokens.map((token) => heap.includes(token.split(".")[2]))).toEqual([false, false, false]);
});

test("a cache that there is no memory for stops a start with its name, and keeps its size at a reload", async () => {
  const config = await configOf({ issuers: [(await startProvider()).issuer()], cache: { tokens: 5 } });
  const huge = { ...config, cacheTokens: 2 ** 53 };
  await expect(createState(huge, new Map())).rejects.toThrow("cache.tokens: there is not enough memory");
  const before = await createState(config, new Map());
  const { cache } = await createState(huge, new Map(), undefined, before);
  expect([cache === before.cache, cache.signatures === before.cache.signatures]).toEqual([false, true]);
});
