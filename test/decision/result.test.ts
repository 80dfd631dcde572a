import { expect, test } from "vitest";
import { decide } from "../../dist/src/decision/decide.js";
import { createKey, tamper } from "../support/tokens.js";
import { createWorld } from "../support/world.js";

const [listed, unlisted] = ["listed", "unlisted"].map((kid) => createKey({ kid }));
const lacking = (kind, kid) => ({ kind, issuer: "corp", kid });
const DEV = { dev: { allow_unverified: true } };

test.each([
  ["a good token", () => listed.sign(), {}, undefined, [undefined, "corp", undefined]],
  ["no JWT", () => "text", {}, undefined, ["token_malformed", undefined, undefined]],
  ["an unknown kid", () => unlisted.sign(), {}, undefined, ["kid_not_found", "corp", lacking("key", "unlisted")]],
  [
    "a bad signature",
    async () => tamper(await listed.sign()),
    {},
    undefined,
    ["signature_invalid", "corp", lacking("recheck", "listed")],
  ],
  [
    "an unknown kid in dev mode",
    () => unlisted.sign(),
    DEV,
    undefined,
    [undefined, "corp", lacking("key", "unlisted")],
  ],
  [
    "the same under `verified`",
    () => unlisted.sign(),
    DEV,
    { verified: true },
    ["auth_not_verified", "corp", lacking("key", "unlisted")],
  ],
])(
  "for %s, a decision returns what it lacked, and writes to no argument",
  async (_, sign, config, require, expected) => {
    const { trustStore, cache } = await createWorld({ keys: [listed], ...config });
    const [request, context] = [
      { token: await sign(), require },
      { trustStore, nowMs: Date.now() },
    ].map(Object.freeze);
    // The last time, a good token comes from the cache.
    for (const used of [undefined, cache, cache]) {
      const { decision, issuer, missing } = decide(request, context, used);
      expect([decision.reason, issuer, missing]).toEqual(expected);
    }
  },
);
