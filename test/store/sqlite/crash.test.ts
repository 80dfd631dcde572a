import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { allRevocations } from "../../../dist/src/store/pages.js";
import { inAnHour, openTestStore, startAdmin } from "../../support/admin.js";
import { tempDir } from "../../support/cleanup.js";
import { startProvider } from "../../support/provider.js";

const ROUNDS = 12;
const MAX_CALLS_PER_LOOP = 5000;

test("every acknowledged write is there after kill -9, many times over", { timeout: 180_000 }, async () => {
  const provider = await startProvider();
  const dir = tempDir();
  const start = () => startAdmin({ issuers: [provider.issuer()] }, { dir });
  /** The verdict that each API key must get, once all its calls were acknowledged. */
  const apiKeys = new Map();
  const jtis = [];
  let count = 0;
  let keyward = await start();

  async function revokeToken() {
    const jti = `jti-${count++}`;
    await keyward.must("RevokeToken", { issuer: "corp", jti, expiresAt: inAnHour() });
    jtis.push(jti);
  }
  async function createOrRevokeKey() {
    const { kid, token } = await keyward.createApiKey();
    if (apiKeys.size % 2 === 1) await keyward.must("RevokeApiKey", { kid });
    apiKeys.set(token, apiKeys.size % 2 === 1 ? "kid_not_found" : "allow");
  }
  async function untilKilled(write) {
    for (let call = 0; call < MAX_CALLS_PER_LOOP; call++) await write();
  }

  for (let round = 0; round < ROUNDS; round++) {
    const keysBefore = apiKeys.size;
    const loops = Promise.allSettled([revokeToken, revokeToken, revokeToken, createOrRevokeKey].map(untilKilled));
    await expect.poll(() => apiKeys.size, { interval: 1 }).toBeGreaterThan(keysBefore);
    // Each round dies at another point of a write. The pause only scatters the kills; any length will do.
    await sleep(round % 6);
    await keyward.signal("SIGKILL");
    expect((await loops).map(({ reason }) => reason?.name)).toEqual(Array(4).fill("TypeError"));

    keyward = await start();
    for (const [token, verdict] of apiKeys) expect(await keyward.verdict(token)).toBe(verdict);
    expect(await keyward.verdict(await provider.key.sign({ jti: jtis.at(-1) }))).toBe("token_revoked");
  }

  const stored = new Set();
  for await (const page of allRevocations(await openTestStore(keyward.storePath))) {
    for (const { target } of page) stored.add(target);
  }
  expect(jtis.length).toBeGreaterThan(ROUNDS);
  expect(jtis.filter((jti) => !stored.has(jti))).toEqual([]);
});
