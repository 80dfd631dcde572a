import { readFileSync } from "node:fs";
import { Ajv } from "ajv";
import { expect, test } from "vitest";
import { createConfigSchema, SCHEMA_FILE } from "../../scripts/config-schema.js";
import { errorsOf, loadWritten } from "../support/config.js";
import { ADMIN_TOKEN } from "../support/keyward.js";

const shipped = JSON.parse(readFileSync(SCHEMA_FILE, "utf8"));
const validate = new Ajv({ allowUnionTypes: true }).compile(shipped);
const corp = { name: "corp", issuer: "https://issuer.example", audience: "orders" };
const kms = { project: "p", location: "l", key_ring: "r", key: "k", version: 1, algorithm: "ES256" };
const verdicts = async (settings) => {
  const config = { issuers: [corp], ...settings };
  const errors = await errorsOf(loadWritten(config, { N: "2", TOKEN: ADMIN_TOKEN }));
  return { editor: validate(config), keyward: errors.length === 0 };
};

test("the shipped schema is current; `node scripts/config-schema.js` renews it", async () => {
  expect(shipped).toEqual(await createConfigSchema());
});

test.each([
  {},
  { $schema: "config.schema.json", listen: "[::1]:80", workers: "auto", cache: false, jwks_max_age: "5m" },
  { workers: "${N}", admin: { token: "${TOKEN}" }, store: "sqlite" },
  { store: { sqlite: "a.db" }, api_keys: { issuer: "https://keys.example/jwks", audience: ["a", 1] } },
  {
    issuers: [
      {
        ...corp,
        algorithms: "ES256",
        claims: { roles: ["a", "b"] },
        required_claims: { email_verified: true, v: [1, 2] },
      },
    ],
  },
  { issuers: [{ name: "own", publish_only: true, keys: { kms }, refresh: { breaker_failures: 3 } }] },
  { redis: { sentinel: { name: "main", nodes: "127.0.0.1:26379" }, db: 1 }, store: "redis" },
  { policies: { write: { scopes: { all: ["a"] }, cel: "claims.a == 1" } }, log: { level: "warn" } },
])("editors and Keyward take %j", async (settings) => {
  expect(await verdicts(settings)).toEqual({ editor: true, keyward: true });
});

test.each([
  { lisen: "a:1" },
  { workers: 0 },
  { cache: "maybe" },
  { cache: { tokens: 0 } },
  { jwks_max_age: 60 },
  { store: "postgres" },
  { admin: { token: "short" } },
  { issuers: corp },
  { issuers: [{ ...corp, name: undefined }] },
  { issuers: [{ ...corp, audience: [] }] },
  { issuers: [{ ...corp, algorithms: ["HS256"] }] },
  { issuers: [{ ...corp, keys: { kms: { ...kms, key: undefined } } }] },
  { policies: { write: { scopes: { every: ["a"] } } } },
])("editors and Keyward refuse %j", async (settings) => {
  expect(await verdicts(settings)).toEqual({ editor: false, keyward: false });
});
