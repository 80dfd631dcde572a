import { beforeAll, expect, test } from "vitest";
import { inAnHour, startAdmin, UNKNOWN_KID } from "../support/admin.js";
import { startProvider } from "../support/provider.js";
import { createKey } from "../support/tokens.js";

const token = await createKey().sign();
const expiresAt = inAnHour();
const GOOD = {
  CreateApiKey: { subject: "user-1", expiresAt },
  RevokeKey: { issuer: "corp", kid: "key-1" },
  RevokeToken: { issuer: "corp", jti: "jti-1", expiresAt },
  RevokeSubject: { issuer: "corp", subject: "user-1" },
};

let keyward;
beforeAll(async () => {
  const provider = await startProvider();
  const published = { name: "published", publish_only: true, keys: { url: provider.jwksUrl } };
  keyward = await startAdmin({ issuers: [provider.issuer(), published] });
});

test.each([
  ["CreateApiKey", "subject: is required", { subject: "" }],
  ["CreateApiKey", "subject: must have at most 1024", { subject: "u".repeat(1025) }],
  ["CreateApiKey", "subject: must be well-formed", { subject: "user\0-1" }],
  ["CreateApiKey", "name: must have at most 256", { name: "n".repeat(257) }],
  ["CreateApiKey", "expires_at: is required", { expiresAt: undefined }],
  ["CreateApiKey", "expires_at: must be in the future", { expiresAt: "2001-01-01T00:00:00Z" }],
  ["CreateApiKey", "expires_at: must be in the future", { expiresAt: "1970-01-01T00:00:00Z" }],
  ["CreateApiKey", "expires_at: must be an RFC 3339", { expiresAt: "tomorrow" }],
  ["CreateApiKey", "scopes: each must be", { scopes: ["read write"] }],
  ["CreateApiKey", "scopes: each must be", { scopes: [""] }],
  ["CreateApiKey", "scopes: ", { scopes: Array(500).fill("orders.read") }],
  ["CreateApiKey", "scopes: has the wrong type", { scopes: "read" }],
  ["CreateApiKey", "scope: is not a known field", { scope: ["read"] }],
  ["CreateApiKey", "claims_json: must be a JSON object", { claimsJson: "[]" }],
  ["CreateApiKey", "claims_json: must be a JSON object", { claimsJson: "{" }],
  ["CreateApiKey", "claims_json: must not set scope", { claimsJson: '{"scp":["admin"]}' }],
  ["CreateApiKey", "claims_json: nbf must be a number", { claimsJson: '{"nbf":"soon"}' }],
  ["CreateApiKey", "claims_json: has a number too large", { claimsJson: '{"id":[12345678901234567890]}' }],
  ["CreateApiKey", "claims_json: ", { claimsJson: `{"a":"${"a".repeat(3000)}"}` }],
  ["CreateApiKey", "claims_json: ", { claimsJson: `{"a":${"[".repeat(2040)}${"]".repeat(2040)}}` }],
  ["GetApiKey", "kid: is required", {}],
  ["RevokeApiKey", "kid: is required", {}],
  ["ListApiKeys", "page_size: must not be negative", { pageSize: -1 }],
  ["ListApiKeys", "page_token: is not from", { pageToken: "2" }],
  ["RevokeKey", "issuer: is required", { issuer: "" }],
  ["RevokeKey", "issuer: no issuer has this name", { issuer: "https://issuer.example" }],
  ["RevokeKey", "issuer: an API key is revoked with RevokeApiKey", { issuer: "api-keys" }],
  ["RevokeKey", "kid: is required", { kid: "" }],
  ["RevokeKey", "kid: is a whole token", { kid: token }],
  ["RevokeToken", "jti: is required", { jti: "" }],
  ["RevokeToken", "jti: is a whole token", { jti: `Bearer ${token}` }],
  ["RevokeToken", "expires_at: is required", { expiresAt: undefined }],
  ["RevokeToken", "expires_at: must be in the future", { expiresAt: "2001-01-01T00:00:00Z" }],
  ["RevokeToken", "issuer: is publish_only", { issuer: "published" }],
  ["RevokeSubject", "subject: is required", { subject: "" }],
  ["RevokeSubject", "subject: is a whole token", { subject: token }],
  ["ListRevocations", "page_token: is not from", { pageToken: UNKNOWN_KID }],
  ["DeleteRevocation", "id: is required", {}],
  ["DeleteRevocation", "id: is not the id", { id: "user-1" }],
  ["RefreshKeys", "issuer: no issuer has this name", { issuer: "nobody" }],
])("%s is INVALID_ARGUMENT, and stores nothing: %s", async (method, start, invalid) => {
  const { code, message } = await keyward.admin(method, { ...GOOD[method], ...invalid });
  expect({ code, start: message?.slice(0, start.length) }).toEqual({ code: "invalid_argument", start });
  expect(await keyward.must("ListApiKeys")).toEqual({});
  expect(await keyward.must("ListRevocations")).toEqual({});
});

test.each([
  ["GetApiKey", { kid: UNKNOWN_KID }],
  ["GetApiKey", { kid: "no-uuid" }],
  ["RevokeApiKey", { kid: UNKNOWN_KID }],
  ["DeleteRevocation", { id: "0".repeat(32) }],
])("%s of %j is NOT_FOUND", async (method, request) => {
  expect(await keyward.admin(method, request)).toMatchObject({ code: "not_found" });
});

test("CreateApiKey without api_keys in the config is FAILED_PRECONDITION", async () => {
  const plain = await startAdmin({ issuers: [(await startProvider()).issuer()], api_keys: undefined });
  expect(await plain.admin("CreateApiKey", GOOD.CreateApiKey)).toMatchObject({ code: "failed_precondition" });
  expect(await plain.admin("RevokeSubject", { issuer: "api-keys", subject: "user-1" })).toMatchObject({
    code: "invalid_argument",
  });
});
