import { beforeAll, describe, expect, it } from "vitest";
import { errorsOf } from "../../support/gateway.js";
import { startKeyward } from "../../support/keyward.js";
import { startProvider } from "../../support/provider.js";

describe("Verify", () => {
  let provider: Awaited<ReturnType<typeof startProvider>>;
  let keyward: Awaited<ReturnType<typeof startKeyward>>;
  beforeAll(async () => {
    provider = await startProvider();
    keyward = await startKeyward({
      issuers: [provider.issuer({ audience: ["orders", "billing"] })],
      policies: {
        anyone: {},
        guests: { allow_anonymous: true },
        open: { public: true },
        write: { scopes: { all: "orders.write" }, cel: "claims.email_verified == true" },
        billing: { audience: "billing", issuer: "corp", permissions: { any: ["pay", "refund"] } },
        "tenant-1": { tenant: "t1" },
        tenants: { tenant_required: true },
        own: { cel: 'request.path == "/users/" + claims.sub' },
      },
    });
  });

  const WRITER = { scope: "orders.write", email_verified: true };
  it.each([
    [{ policy: "anyone" }, {}, "allow"],
    [{ policy: "anyone" }, undefined, "token_missing"],
    [{ policy: "write" }, WRITER, "allow"],
    [{ policy: "write" }, { email_verified: true }, "insufficient_permissions"],
    [{ policy: "write" }, { ...WRITER, email_verified: false }, "policy_denied"],
    [{ policy: "write" }, { scope: "orders.write" }, "policy_denied"],
    [{ policy: "write" }, { ...WRITER, exp: 1 }, "token_expired"],
    [{ policy: "billing" }, { aud: "billing", permissions: ["refund"] }, "allow"],
    [{ policy: "billing" }, { permissions: ["refund"] }, "token_audience_mismatch"],
    [{ policy: "tenant-1" }, { tid: "t1" }, "allow"],
    [{ policy: "tenant-1" }, { tid: "t2" }, "tenant_mismatch"],
    [{ policy: "tenants" }, {}, "tenant_mismatch"],
    [{ policy: "guests" }, undefined, "allow"],
    [{ policy: "guests" }, { exp: 1 }, "token_expired"],
    [{ policy: "open" }, { exp: 1 }, "allow"],
    [{ policy: "typo" }, {}, "invalid_requirement"],
    [{ policy: "" }, {}, "invalid_requirement"],
    // A request can add to a policy, and never take from it.
    [{ policy: "write", roles: { all: ["clerk"] } }, { ...WRITER, roles: ["clerk"] }, "allow"],
    [{ policy: "write", roles: { all: ["clerk"] } }, WRITER, "insufficient_permissions"],
    [{ policy: "tenant-1", tenant: "t2" }, { tid: "t2" }, "tenant_mismatch"],
    [{ policy: "anyone", allowAnonymous: true }, undefined, "token_missing"],
    [{ policy: "guests", tenantRequired: true }, undefined, "token_missing"],
    [{ policy: "guests", verified: true }, undefined, "auth_not_verified"],
    [{ policy: "write", public: true }, undefined, "invalid_requirement"],
    [{ policy: "open", tenant: "t1" }, undefined, "invalid_requirement"],
  ])("under %j, the claims %j get %s", async (require, claims, verdict) => {
    expect(await keyward.verdict(claims ? await provider.key.sign(claims) : "", require)).toBe(verdict);
  });

  it("evaluates the expression for each request, also on a token seen before", async () => {
    const token = await provider.key.sign();
    const allows = async (path) => (await keyward.verify(token, { policy: "own" }, { http: path && { path } })).allow;
    expect(await allows("/users/user-1?a=b")).toBe(true);
    expect(await allows("/users/user-2")).toBe(false);
    expect(await allows(undefined)).toBe(false);
  });
});

it.each([
  [{ p: { cel: "claim.a" } }, "policies.p.cel: is not a valid expression: claim is not defined"],
  [{ p: { cel: "claims.a ==" } }, "policies.p.cel: is not a valid expression"],
  [{ p: { scope: { all: ["a"] } } }, "did you mean scopes?"],
  [{ p: { scopes: ["a"] } }, "policies.p.scopes: must be a map"],
  [{ p: { scopes: {} } }, "scopes is present but names nothing"],
  [{ p: { scopes: { any: [] } } }, "must not be empty"],
  [{ p: { tenant: "" } }, "policies.p.tenant: must be a string that is not empty"],
  [{ p: { issuer: "other" } }, "names no issuer"],
  [{ p: { public: true, cel: "true" } }, "public stands beside a constraint"],
  [{ p: { allow_anonymous: true, cel: "true" } }, "no anonymous caller can meet"],
  [{ p: { allow_anonymous: true, verified: true } }, "no anonymous caller can meet"],
  [{ p: null }, "policies.p: has no value"],
  [{ "a/b": {} }, "is not a name"],
])("the policies %j are refused when the config loads", async (policies, error) => {
  expect(await errorsOf({ policies })).toContainEqual(expect.stringContaining(error));
});
