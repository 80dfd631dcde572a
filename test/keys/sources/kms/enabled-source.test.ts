import { describe, expect, test, vi } from "vitest";
import { MAX_KEYS } from "../../../../dist/src/keys/jwk/key-document.js";
import { MAX_PARALLEL_CALLS } from "../../../../dist/src/keys/sources/kms/attempt.js";
import { FIRST_RETRY_MS } from "../../../../dist/src/keys/sources/kms/enabled.js";
import { MAX_PAGES } from "../../../../dist/src/keys/sources/kms/listing.js";
import { createTestClock } from "../../../support/clock.js";
import { kmsWith, openSource, versionsIn } from "../../../support/kms.js";
import { kmsKid, kmsStatus } from "../../../support/kms-emulator.js";

const TIMEOUT_MS = 300_000;
const LIST = "ListCryptoKeyVersions";

async function follow(count) {
  const kms = await kmsWith(count);
  const clock = createTestClock();
  const source = openSource(kms, { version: "enabled", clock, timeoutMs: TIMEOUT_MS });
  const retry = vi.fn();
  source.watch(retry);
  /** A fetch whose time all but runs out once KMS has had this many GetPublicKey calls in all. */
  async function fetchUntil(calls) {
    const fetched = source.fetch();
    await expect.poll(() => kms.count("GetPublicKey")).toBe(calls);
    await clock.advance(TIMEOUT_MS - 100);
    return fetched;
  }
  return { kms, clock, source, retry, fetchUntil };
}

const skip = (version, reason) => ({ kid: kmsKid(version), reason: expect.stringContaining(reason) });

describe("the listing", () => {
  test("is paged, newest first, and each public key is fetched once", async () => {
    const { kms, source } = await follow(11);
    kms.maxPageSize = 4;
    expect(versionsIn(await source.fetch())).toEqual([11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1]);
    expect(kms.count(LIST)).toBe(3);
    kms.addVersion();
    expect((await source.fetch()).keys).toHaveLength(12);
    expect(kms.count("GetPublicKey")).toBe(12);
  });

  test.each([false, true])("takes only enabled versions (KMS ignores the filter: %s)", async (ignoresFilter) => {
    const { kms, source } = await follow(1);
    kms.ignoresFilter = ignoresFilter;
    for (const state of ["DISABLED", "PENDING_GENERATION", "PENDING_IMPORT", "DESTROY_SCHEDULED", "DESTROYED"]) {
      kms.addVersion({ state });
    }
    expect(await source.fetch()).toMatchObject({ keys: [{ kid: kmsKid(1) }], skipped: [], authoritative: true });
    kms.setState(3, "ENABLED");
    kms.setState(1, "DISABLED");
    expect(versionsIn(await source.fetch())).toEqual([3]);
    kms.setState(3, "DESTROYED");
    expect(await source.fetch()).toEqual({ keys: [], skipped: [], authoritative: true });
  });

  test("fails whole when a later page fails", async () => {
    const { kms, source } = await follow(3);
    kms.maxPageSize = 2;
    kms.faults[LIST] = (_version, answer) => (kms.count(LIST) === 2 ? Promise.reject(kmsStatus("INTERNAL")) : answer());
    await expect(source.fetch()).rejects.toThrow(`${LIST}: INTERNAL`);
  });

  test("is bounded when its pages never end, and stops when it is abandoned", async () => {
    const { kms, source } = await follow(1);
    const abort = new AbortController();
    kms.faults[LIST] = () => {
      if (kms.count(LIST) === MAX_PAGES + 2) abort.abort();
      return { nextPageToken: "more" };
    };
    await expect(source.fetch()).rejects.toThrow(`more than ${MAX_PAGES} pages`);
    expect(kms.count(LIST)).toBe(MAX_PAGES);
    await expect(source.fetch(abort.signal)).rejects.toThrow("in time");
    expect(kms.count(LIST)).toBe(MAX_PAGES + 2);
  });

  test("names the role that it needs", async () => {
    const { kms, source } = await follow(1);
    kms.fail(LIST, "PERMISSION_DENIED");
    await expect(source.fetch()).rejects.toThrow("grant roles/cloudkms.viewer");
  });

  test("cannot bring in another key's version", async () => {
    const { kms, source } = await follow(1);
    kms.faults[LIST] = (_version, answer) => {
      const [own] = answer().cryptoKeyVersions;
      return { cryptoKeyVersions: [own, own, { ...own, name: own.name.replace("signing", "other") }] };
    };
    expect(await source.fetch()).toMatchObject({
      keys: [{ kid: kmsKid(1) }],
      skipped: [{ reason: expect.stringContaining("another resource name") }],
    });
  });

  test("of too many versions leaves out the oldest; a refusal stops the calls for the rest", async () => {
    const { kms, source, clock, retry } = await follow(MAX_KEYS + 1);
    kms.fail("GetPublicKey", "RESOURCE_EXHAUSTED");
    const { skipped } = await source.fetch();
    expect([skipped[0], skipped.at(-1)]).toEqual([skip(MAX_KEYS + 1, "quota"), skip(1, "only the newest")]);
    expect(kms.count("GetPublicKey")).toBe(MAX_PARALLEL_CALLS);
    await clock.advance(60_000);
    expect(retry).not.toHaveBeenCalled();
  });

  test.each(["FAILED_PRECONDITION", "NOT_FOUND"])("failing with %s keeps only what KMS confirms", async (status) => {
    const { kms, source } = await follow(2);
    await source.fetch();
    kms.fail(LIST, status);
    await expect(source.fetch()).rejects.toThrow(status);
    kms.setState(1, "DISABLED");
    expect(versionsIn(await source.fetch())).toEqual([2]);
    kms.fail("GetCryptoKeyVersion", status);
    expect(await source.fetch()).toEqual({ keys: [], skipped: [skip("enabled", status)], authoritative: true });
    kms.faults = {};
    expect(versionsIn(await source.fetch())).toEqual([2]);
  });
});

describe("one bad version", () => {
  test("of another algorithm is skipped, and neither fetched nor retried", async () => {
    const { kms, source, clock, retry } = await follow(1);
    kms.addVersion({ algorithm: "EC_SIGN_P384_SHA384" });
    expect(await source.fetch()).toMatchObject({ keys: [{ kid: kmsKid(1) }], skipped: [skip(2, "which is ES384")] });
    await clock.advance(60_000);
    expect([kms.count("GetPublicKey"), retry.mock.calls.length]).toEqual([1, 0]);
  });

  test.each([
    ["checksum", (answer) => ({ ...answer(), pemCrc32c: { value: "1" } })],
    ["which is ES384", (answer) => ({ ...answer(), algorithm: "EC_SIGN_P384_SHA384" })],
    ...["UNAVAILABLE", "PERMISSION_DENIED", "FAILED_PRECONDITION"].map((status) => [
      status,
      () => Promise.reject(kmsStatus(status)),
    ]),
  ])("(%s) neither keeps a disabled one nor takes down a good one", async (reason, fault) => {
    const { kms, source } = await follow(2);
    await source.fetch();
    kms.setState(1, "DISABLED");
    kms.addVersion();
    kms.addVersion();
    kms.faults.GetPublicKey = (version, answer) => (version === 3 ? fault(answer) : answer());
    const fetched = await source.fetch();
    expect([versionsIn(fetched), fetched.skipped]).toEqual([[4, 2], [skip(3, reason)]]);
    kms.faults = {};
    expect(versionsIn(await source.fetch())).toEqual([4, 3, 2]);
  });

  test("that hangs does not keep a disabled one past the timeout", async () => {
    const { kms, source, fetchUntil } = await follow(2);
    await source.fetch();
    kms.setState(1, "DISABLED");
    kms.addVersion();
    kms.hang("GetPublicKey");
    const fetched = await fetchUntil(3);
    expect([versionsIn(fetched), fetched.skipped]).toEqual([[2], [skip(3, "not been fetched yet")]]);
  });

  test("is asked for again with back-off, until the poll is sooner", async () => {
    const { kms, source, clock, retry } = await follow(1);
    kms.fail("GetPublicKey", "INTERNAL");
    for (let waitMs = FIRST_RETRY_MS; waitMs < 60_000; waitMs *= 2) {
      await source.fetch();
      await clock.advance(waitMs - 1);
      expect(retry).not.toHaveBeenCalled();
      await clock.advance(1);
      expect(retry).toHaveBeenCalledOnce();
      retry.mockClear();
    }
    await source.fetch();
    expect(clock.pending()).toBe(0);
  });
});

describe("many slow versions", () => {
  test("all load over several timeouts, each with one call", async () => {
    const { kms, source, fetchUntil } = await follow(3 * MAX_PARALLEL_CALLS);
    const waiting = [];
    kms.faults.GetPublicKey = (_version, answer) => new Promise((resolve) => waiting.push(() => resolve(answer())));
    for (let round = 1; round <= 3; round++) {
      await fetchUntil(round * MAX_PARALLEL_CALLS);
      for (const release of waiting.splice(0)) release();
    }
    expect((await source.fetch()).keys).toHaveLength(3 * MAX_PARALLEL_CALLS);
    expect(kms.count("GetPublicKey")).toBe(3 * MAX_PARALLEL_CALLS);
  });

  test("do not starve the one behind them", async () => {
    const { kms, fetchUntil } = await follow(MAX_PARALLEL_CALLS + 1);
    kms.faults.GetPublicKey = (version, answer) => (version === 1 ? answer() : new Promise(() => {}));
    expect((await fetchUntil(MAX_PARALLEL_CALLS)).keys).toEqual([]);
    await fetchUntil(MAX_PARALLEL_CALLS + 1);
    expect(kms.calls.at(-1)).toMatchObject({ method: "GetPublicKey", version: 1 });
  });
});
