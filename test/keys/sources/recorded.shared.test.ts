import { createPublicKey } from "node:crypto";
import { readdirSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { createDiscoverySource } from "../../../dist/src/keys/sources/discovery.js";
import { createTestClock } from "../../support/clock.js";
import { inspectKeys } from "../../support/inspected.js";
import { sharedData } from "../../support/shared.js";

const data = sharedData("providers");
const files = data.present ? readdirSync(data.dir) : [];
const names = files.filter((file) => file.endsWith(".jwks.json")).map((file) => file.replace(".jwks.json", ""));
const SKIPPED = { keycloak: [/encryption key/], paypal: [/encryption key|curve/], yahoo: Array(3).fill(/1,024 bits/) };

describe.skipIf(!data.present)("recorded providers", () => {
  test("there are 23", () => expect(names).toHaveLength(23));

  test.each(names)("%s loads through its discovery document", async (name) => {
    const [discovery, jwks] = ["discovery", "jwks"].map((kind) => data.read(`${name}.${kind}.json`));
    const { issuer, jwks_uri: keysUrl } = JSON.parse(discovery);
    const url = new URL(`${issuer.replace(/\/$/, "")}/.well-known/openid-configuration`);
    const asked = [];
    // Answers from the recording: nothing is sent anywhere.
    const get = async ({ href }) => ({ body: asked.push(href) === 1 ? discovery : jwks });
    const options = { url, issuers: [issuer], allowHttp: name === "vault", intervalMs: 60_000, timeoutMs: 3000 };
    const source = createDiscoverySource(options, get, createTestClock());
    const { keys, skipped } = await source.fetch({ signal: new AbortController().signal });

    const published = JSON.parse(jwks).keys;
    expect(asked).toEqual([url.href, keysUrl]);
    expect(skipped.map(({ reason }) => reason)).toEqual(
      (SKIPPED[name] ?? []).map((form) => expect.stringMatching(form)),
    );
    expect(keys.length + skipped.length).toBe(published.length);
    for (const { kid, jwk } of keys) {
      const [ours, theirs] = [jwk, published.find((key) => key.kid === kid)].map((key) =>
        createPublicKey({ key, format: "jwk" }),
      );
      expect(ours.equals(theirs)).toBe(true);
    }

    const { first } = await inspectKeys(jwks, { issuer, ...(issuer.includes("{") && { tenants: "any" }) });
    expect([first.ok, first.keys.length]).toEqual([true, keys.length]);
  });
});
