import { checkConfig } from "../../dist/src/config/load.js";
import { decide } from "../../dist/src/decision/decide.js";
import { readKeyDocument } from "../../dist/src/keys/jwk/key-document.js";
import { rotate } from "../../dist/src/keys/rotation.js";
import { EMPTY_SNAPSHOT } from "../../dist/src/keys/snapshot.js";
import { createState } from "../../dist/src/service/state.js";
import { AUDIENCE, ISSUER } from "./tokens.js";

export const keyList = (keys) => readKeyDocument(Buffer.from(JSON.stringify({ keys: keys.map((key) => key.jwk) })));

/** The checked form of a config that is given as an object. */
export function configOf(config) {
  const data = JSON.parse(JSON.stringify(config), (_, value) => (typeof value === "object" ? value : String(value)));
  return checkConfig(
    { data, baseDir: "/nonexistent", errors: [], locate: (path) => ({ label: path.join("."), line: 0 }) },
    {},
  );
}

/** The decision with nothing around it: one issuer, `corp`, whose keys, revocations and time a test sets by hand. */
export async function createWorld({ keys = [], issuer, others = [], ...rest } = {}) {
  const config = await configOf({
    issuers: [{ name: "corp", issuer: ISSUER, audience: AUDIENCE, ...issuer }, ...others],
    ...rest,
  });
  const snapshots = new Map();
  const revoked = { keys: new Set(), tokens: new Set(), subjects: new Map() };
  const revocationCache = {
    loaded: true,
    hasKey: (_, kid) => revoked.keys.has(kid),
    hasToken: (_, jti) => revoked.tokens.has(jti),
    subjectRevokedAtMs: (_, subject) => revoked.subjects.get(subject),
  };
  const keyProviders = config.issuers.map(({ rules }) => [
    rules.name,
    { keyProvider: { snapshot: () => snapshots.get(rules.name) ?? EMPTY_SNAPSHOT } },
  ]);
  const { trustStore, cache } = await createState(config, new Map(keyProviders), { revocationCache });
  const world = {
    nowMs: Date.now(),
    revoked,
    revocationCache,
    snapshots,
    trustStore,
    cache,
    /** A successful refresh. */
    publish(listed, name = "corp") {
      snapshots.set(name, rotate(trustStore.keysOf(name), keyList(listed), world.nowMs, config.issuers[0].refresh));
    },
    decide: (request, tokenCache) =>
      decide({ token: "", ...request }, { trustStore, nowMs: world.nowMs }, tokenCache).decision,
    /** `allow`, or the reason for the denial. */
    verdict: (token, require) => world.decide({ token, require }, cache).reason ?? "allow",
  };
  if (keys.length > 0) world.publish(keys);
  return world;
}
