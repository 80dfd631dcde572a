import type { KmsSettings } from "../keys/sources/kms/kms-source.js";
import { isLoopback } from "../util/loopback.js";
import { address, choice, duration, pattern, section } from "./scalars.js";

const resourceId = pattern("a Cloud KMS id: letters, digits, '-' or '_'", /^[\w-]{1,63}$/);

export const kmsSchema = section({
  // A domain-scoped project has a dot and a colon.
  project: pattern("a Google Cloud project id or number", /^[\w.:-]{1,100}$/),
  location: resourceId,
  key_ring: resourceId,
  key: resourceId,
  version: pattern("a version number, or enabled", /^(?:[1-9]\d{0,17}|enabled)$/),
  algorithm: choice(["RS256", "RS512", "PS256", "PS512", "ES256", "ES384", "EdDSA", "Ed25519"]),
  cache_ttl: duration({ min: "1ms" }).prefault("60s"),
  endpoint: address
    .refine(
      (endpoint) => !endpoint || isLoopback(endpoint.host),
      "must be on loopback, since it is reached in plaintext",
    )
    .refine((endpoint) => endpoint?.port !== 0, "must name the emulator's port, not 0")
    .optional(),
}).transform(
  ({ key_ring, cache_ttl, ...rest }): KmsSettings => ({ ...rest, keyRing: key_ring, cacheTtlMs: cache_ttl }),
);
