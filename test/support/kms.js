import { vi } from "vitest";
import { createKmsSource } from "../../dist/src/keys/sources/kms/kms-source.js";
import { defer } from "./cleanup.js";
import { ADMIN_TOKEN, startKeyward } from "./keyward.js";
import { startKms } from "./kms-emulator.js";
import { AUDIENCE, ISSUER } from "./tokens.js";

/** Were credentials looked for, this would end the search with an error, before any network. */
export const NO_CREDENTIALS = {
  GOOGLE_APPLICATION_CREDENTIALS: "/nonexistent/credentials.json",
  METADATA_SERVER_DETECTION: "none",
};

/** Long enough for a loaded machine to make its calls, in tests that have to wait for it. */
export const SHORT_TIMEOUT_MS = 1500;

/** An emulator with this many enabled ES256 versions. */
export async function kmsWith(count) {
  const kms = await startKms();
  for (let made = 0; made < count; made++) kms.addVersion();
  return kms;
}

/** The source alone, in this process. */
export function openSource(kms, { timeoutMs = 20_000, clock = undefined, ...overrides } = {}) {
  for (const [name, value] of Object.entries(NO_CREDENTIALS)) vi.stubEnv(name, value);
  const { key_ring: keyRing, ...rest } = kms.config({ endpoint: { host: "127.0.0.1", port: kms.port }, ...overrides });
  const source = createKmsSource({ keyRing, cacheTtlMs: 60_000, ...rest }, timeoutMs, clock);
  defer(() => source.close());
  const fetch = (signal = new AbortController().signal) => source.fetch({ signal, requestId: "request-1" });
  return { watch: source.watch, close: source.close, fetch };
}

export const versionsIn = ({ keys }) => keys.map(({ kid }) => Number(kid.split(":").at(-1)));

/** The built program with one issuer, `own`, whose keys are in `kms`. Resolves after its first refresh. */
export async function serveKms(kms, settings, { refresh = {}, env = {}, nodeArgs = [], ...rest } = {}) {
  const own = { name: "own", issuer: ISSUER, audience: AUDIENCE, keys: { kms: kms.config(settings) } };
  const issuers = [{ ...own, refresh: { timeout: "15s", unknown_kid_wait: "15s", ...refresh } }];
  const config = { issuers, admin: { token: ADMIN_TOKEN }, ...rest };
  const keyward = await startKeyward(config, { env: { ...NO_CREDENTIALS, ...env }, nodeArgs });
  await keyward.waitFor(/"event":"refresh"/);
  return {
    ...keyward,
    /** Resolves to the issuer's health after a refresh. */
    refresh: async () => (await keyward.admin("RefreshKeys")).issuers[0],
    publishedKids: async () => (await keyward.rpc("GetJwks")).keys?.map(({ kid }) => kid),
  };
}
