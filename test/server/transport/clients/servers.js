// The servers that clients are tested against, and what the tests of all clients have in common.
import { Agent, request } from "undici";
import { expect, vi } from "vitest";
import { createAuthority } from "../../../support/certificates.js";
import { startKeyward } from "../../../support/keyward.js";
import { startProvider } from "../../../support/provider.js";
import { createKey, tamper } from "../../../support/tokens.js";

export const ALLOWED = { allow: true, principal: { subject: "user-1" } };
export const DENIED = { allow: false, reason: "signature_invalid", httpStatus: 401 };

/** As `keyward.metric`, which cannot be told to trust an authority. */
function secureMetric(url, ca) {
  const dispatcher = new Agent({ connect: { ca }, allowH2: false });
  return async (name) => {
    const text = await (await request(`${url}/metrics`, { dispatcher })).body.text();
    const series = text.split("\n").filter((line) => line.split(/[{ ]/)[0] === name);
    return series.reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
  };
}

/** One Keyward for each of `configs`. Their provider hangs once they are ready, so `tokens.waiting` gets no answer. */
export async function startServers(configs) {
  const [provider, authority] = [await startProvider(), createAuthority()];
  const { certFile, keyFile } = authority.issue();
  const issuers = [provider.issuer({ refresh: { timeout: "5m", unknown_kid_wait: "60s" } })];
  async function start([name, { secure, ...config }]) {
    const tls = secure ? { cert: certFile, key: keyFile } : undefined;
    const keyward = await startKeyward({ http2: "keyward", issuers, tls, ...config });
    const metric = secure ? secureMetric(keyward.url, authority.ca) : keyward.metric;
    await vi.waitUntil(async () => (await metric("keyward_ready")) === 1, 50_000);
    return [name, { ...keyward, metric }];
  }
  const servers = Object.fromEntries(await Promise.all(Object.entries(configs).map(start)));
  provider.behave = () => {};

  const [good, large] = [await provider.key.sign(), await provider.key.sign({ padding: "x".repeat(3000) })];
  const tokens = { good, large, forged: tamper(good), waiting: await createKey().sign() };
  /** 3 MB, and its reply is over 2 MB. */
  const batch = Array.from({ length: 700 }, (_, index) => ({ token: large, id: `${index}` }));
  return { servers, authority, tokens, batch, oversize: [...batch, ...batch.slice(400)] };
}

/** Checks the responses to `batch`. */
export function expectBatch(responses, batch) {
  const claims = Buffer.from(batch[0].token.split(".")[1], "base64url").toString();
  const summary = responses.map(({ id, allow, claimsJson }) => [id, allow, claimsJson === claims]);
  expect(summary).toEqual(batch.map(({ id }) => [id, true, true]));
}

/** Resolves to a function that tells whether a call has begun to wait for a key since. */
export async function watchWaits(keyward) {
  const misses = async () => (await keyward.metric("keyward_kid_misses_total")) ?? 0;
  const before = await misses();
  return async () => (await misses()) > before;
}

export const AGING = { max_connection_age: "200ms" };
export const CALLERS = 8;
const [GENERATIONS, MAX_CALLS] = [5, 20_000];

/**
 * Keeps calls in flight until the connections through `tap` have been replaced several times, and expects each to
 * resolve to "allow". `width` is how many connections the client uses at once. `replaced` counts those that it is done
 * with, which over TLS the tap cannot tell. Resolves to the number of calls that were allowed.
 *
 * A call may resolve to "unsent" if the client itself dropped it, on reading a GOAWAY just before it would have sent
 * it. No server can prevent that. The frames must bear it out, or over TLS the caller must check it.
 */
export async function expectNoLoss(tap, call, { width = 1, replaced = tap.retired } = {}) {
  const enough = GENERATIONS * width;
  const outcomes = [];
  async function caller() {
    while (replaced() < enough && outcomes.length < MAX_CALLS) outcomes.push(await call());
  }
  await Promise.all(Array.from({ length: CALLERS }, caller));
  expect(outcomes.filter((outcome) => outcome !== "allow" && outcome !== "unsent")).toEqual([]);
  const allowed = outcomes.filter((outcome) => outcome === "allow").length;
  expect(replaced()).toBeGreaterThanOrEqual(enough);
  if (tap.secure) return allowed;
  expect(new Set(tap.codes("GOAWAY"))).toEqual(new Set([0]));
  // gRPC libraries send a refused call again by themselves, so only the frames show that there was none.
  expect(tap.connections.flatMap(refusedStreams)).toEqual([]);
  const sent = tap.connections.flat().filter(({ from, type }) => from === "client" && type === "HEADERS");
  expect(sent.length).toBe(allowed);
  return allowed;
}

function refusedStreams(frames) {
  const last = frames.findLast(({ from, type }) => from === "server" && type === "GOAWAY")?.start.readUInt32BE(0);
  const isRefusal = ({ from, type, stream, start }) =>
    from === "client" ? type === "HEADERS" && stream > last : type === "RST_STREAM" && start.readUInt32BE(0) !== 0;
  return frames.filter(isRefusal);
}
