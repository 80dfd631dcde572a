import { expect, test } from "vitest";
import { createKey } from "../../support/tokens.js";
import { createWorld } from "../../support/world.js";

const key = createKey();
const claims = {
  aud: ["orders", "billing"],
  scope: "read write",
  roles: "Site Admin",
  permissions: ["p"],
  tenant_id: "t-1",
};

test.each([
  [{}, "allow"],
  [{ scopes: { all: ["read", "write"] } }, "allow"],
  [{ scopes: { all: ["read", "delete"] } }, "insufficient_permissions"],
  [{ scopes: { any: ["delete", "write"] } }, "allow"],
  [{ scopes: { any: ["delete", "rea"] } }, "insufficient_permissions"],
  [{ scopes: { all: ["read"], any: ["delete"] } }, "insufficient_permissions"],
  [{ roles: { all: ["Site Admin"] } }, "allow"],
  [{ roles: { all: ["Admin"] } }, "insufficient_permissions"],
  [{ permissions: { all: ["p"] } }, "allow"],
  [{ permissions: { all: ["read"] } }, "insufficient_permissions"],
  [{ tenant: "t-1", tenantRequired: true }, "allow"],
  [{ tenant: "T-1" }, "tenant_mismatch"],
  [{ issuer: "corp", audience: "billing", verified: true }, "allow"],
  [{ issuer: "other" }, "token_issuer_mismatch"],
  [{ audience: "shipping" }, "token_audience_mismatch"],
  [{ allowAnonymous: true, scopes: { all: ["delete"] } }, "insufficient_permissions"],
  [{ tenant: "" }, "invalid_requirement"],
  [{ audience: "" }, "invalid_requirement"],
  [{ issuer: "" }, "invalid_requirement"],
  [{ policy: "" }, "invalid_requirement"],
  [{ policy: "constructor" }, "invalid_requirement"],
  [{ scopes: { any: [] } }, "invalid_requirement"],
  [{ roles: { all: [""] } }, "invalid_requirement"],
  [{ public: true, verified: true }, "invalid_requirement"],
  [{ public: true, tenantRequired: true }, "invalid_requirement"],
  [{ public: true, audience: "orders" }, "invalid_requirement"],
  [{ public: true, scopes: { all: ["read"] } }, "invalid_requirement"],
])("%j gives %s", async (require, verdict) => {
  expect((await createWorld({ keys: [key] })).verdict(await key.sign(claims), require)).toBe(verdict);
});

test("a required audience narrows the config, and never widens it", async () => {
  const world = await createWorld({ keys: [key] });
  expect(world.verdict(await key.sign({ aud: "billing" }), { audience: "billing" })).toBe("token_audience_mismatch");
});

test("a caller without a tenant meets no tenant requirement", async () => {
  const [world, token] = [await createWorld({ keys: [key] }), await key.sign()];
  expect([world.verdict(token, { tenantRequired: true }), world.verdict(token, { tenant: "t-1" })]).toEqual([
    "tenant_mismatch",
    "tenant_mismatch",
  ]);
});

test("public does not look at the token", async () => {
  const decision = (await createWorld()).decide({ token: "junk", require: { public: true } });
  expect(decision).toMatchObject({ allow: true, verified: false, mode: "anonymous", principal: undefined });
});

test.each([{ scopes: { any: ["read"] } }, { roles: { all: ["r"] } }, { tenant: "t-1" }, { tenantRequired: true }])(
  "allow_anonymous does not get a caller past %j",
  async (constraint) => {
    const world = await createWorld({ keys: [key] });
    const require = { allowAnonymous: true, ...constraint };
    expect(world.verdict("", require)).toBe("token_missing");
    expect(world.verdict(await key.sign({ ...claims, sub: undefined }), require)).toBe("missing_claim");
  },
);

test("a dev identity must meet the requirement, and takes no roles from a place that lost", async () => {
  const world = await createWorld({ dev: { allow_unverified: true } });
  const devIdentity = {
    headers: { user: "u", tenant: "t-1", roles: ["reader"] },
    query: { user: "", tenant: "", roles: ["admin"] },
  };
  const reasonFor = (require) => world.decide({ devIdentity, require }).reason;
  expect(reasonFor({ roles: { all: ["reader"] }, tenant: "t-1" })).toBeUndefined();
  expect(reasonFor({ roles: { all: ["admin"] } })).toBe("insufficient_permissions");
});

test("a 403 says that the token was verified, and gives no principal", async () => {
  const decision = (await createWorld({ keys: [key] })).decide({
    token: await key.sign(),
    require: { roles: { all: ["r"] } },
  });
  expect(decision).toMatchObject({
    allow: false,
    verified: true,
    mode: "deny",
    principal: undefined,
    claimsJson: "",
    answer: { httpStatus: 403, wwwAuthenticate: 'Bearer error="insufficient_scope"' },
  });
});
