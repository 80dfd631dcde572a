import { describe, expect, test } from "vitest";
import { inspectKeys } from "../support/inspected.js";
import { startKeyward } from "../support/keyward.js";
import { startProvider } from "../support/provider.js";
import { createKey, nowSeconds } from "../support/tokens.js";

const key = createKey();
const ZITADEL = "urn:zitadel:iam:org:project:roles";

test.each([
  ["scopes with stray spaces", {}, { scope: " a  b " }, { scopes: ["a", "b"] }],
  ["scopes as a list in scp", {}, { scope: null, scp: ["a", "b"] }, { scopes: ["a", "b"] }],
  ["one role as a string", {}, { roles: "Site Admin" }, { roles: ["Site Admin"] }],
  [
    "a claim named by a URL",
    { roles: "https://app.example/v1.0/roles" },
    { "https://app.example/v1.0/roles": ["a"] },
    { roles: ["a"] },
  ],
  [
    "nested roles",
    { roles: ["realm_access", "roles"] },
    { realm_access: { roles: ["a"] }, roles: ["b"] },
    { roles: ["a"] },
  ],
  ["a dotted name, which is no path", { roles: "a.b" }, { a: { b: ["x"] } }, { roles: [] }],
  ["Zitadel's map of roles", { roles: ZITADEL }, { [ZITADEL]: { admin: { 1: "org.example" } } }, { roles: ["admin"] }],
  ["any other map of roles, which grants none", {}, { roles: { admin: false } }, { roles: [] }],
  [
    "numbers as identifiers",
    {},
    { sub: 42, tenant_id: 7, roles: [1, null, {}] },
    { subject: "42", tenant: "7", roles: ["1"] },
  ],
  ["several audiences", {}, { aud: ["account", "orders"] }, { subject: "user-1" }],
  [
    "times with a fraction, or null",
    {},
    { iat: nowSeconds() - 0.5, nbf: null, exp: 4e9 + 0.25 },
    { expiresAtMs: 4e12 + 250 },
  ],
  ["a subject outside ASCII", {}, { sub: "ユーザー|1" }, { subject: "ユーザー|1" }],
])("%s", async (_, mapping, claims, principal) => {
  const { explain } = await inspectKeys([key.jwk], { claims: mapping });
  expect(await explain(await key.sign(claims))).toMatchObject({ allow: true, principal });
});

test.each([
  [{ exp: null }, "missing_claim"],
  [{ exp: "4000000000" }, "token_malformed"],
  [{ aud: "account orders" }, "token_audience_mismatch"],
  [{ aud: { orders: true } }, "token_audience_mismatch"],
  [{ sub: 1.5 }, "missing_claim"],
  [{ sub: ["user-1"] }, "missing_claim"],
])("%j is not guessed at", async (claims, reason) => {
  expect(await (await inspectKeys([key.jwk])).verdict(await key.sign(claims))).toBe(reason);
});

test.each(["at+jwt", "Application/AT+JWT"])("typ %s equals its other spellings", async (configured) => {
  const { verdict } = await inspectKeys([key.jwk], { typ: configured });
  for (const typ of ["at+jwt", "application/at+jwt", "AT+JWT"])
    expect(await verdict(await key.sign({}, { typ }))).toBe("allow");
  for (const typ of ["JWT", undefined]) expect(await verdict(await key.sign({}, { typ }))).toBe("token_type_mismatch");
});

test("an issuer that ends in a slash matches exactly, and explain points at the slash", async () => {
  const { explain, verdict } = await inspectKeys([key.jwk], { issuer: "https://idp.example/" });
  expect(await verdict(await key.sign({ iss: "https://idp.example/" }))).toBe("allow");
  expect(await explain(await key.sign({ iss: "https://idp.example" }))).toMatchObject({
    reason: "token_issuer_mismatch",
    fix: expect.stringContaining("differs by a trailing slash"),
  });
});

describe.each(["{tenantid}", "{tenantId}"])("an issuer with %s", (placeholder) => {
  const issuerOf = (tenant) => `https://login.example/${tenant}/v2.0`;
  const [ours, theirs] = ["a", "b"].map((digit) => `${digit.repeat(8)}-0000-4000-8000-000000000000`);
  const shared = createKey();
  const keys = [
    { ...shared.jwk, issuer: issuerOf(placeholder) },
    { ...key.jwk, issuer: issuerOf(theirs) },
  ];
  const signed = (signer, tenant, claims) => signer.sign({ iss: issuerOf(tenant), tid: tenant, ...claims });

  test("takes only the listed tenants", async () => {
    const { explain, verdict } = await inspectKeys(keys, {
      issuer: issuerOf(placeholder),
      tenants: [ours.toUpperCase()],
    });
    expect(await explain(await signed(shared, ours, { tenant_id: theirs }))).toMatchObject({
      principal: { tenant: ours },
    });
    expect(await verdict(await signed(shared, theirs))).toBe("token_issuer_mismatch");
  });

  test("binds iss to the token's tid and to the key's issuer", async () => {
    const { verdict } = await inspectKeys(keys, { issuer: issuerOf(placeholder), tenants: "any" });
    expect(await verdict(await signed(key, theirs))).toBe("allow");
    const wrong = [
      signed(key, ours),
      signed(shared, ours, { tid: theirs }),
      signed(shared, ours, { tid: undefined }),
      signed(shared, placeholder),
    ];
    for (const token of wrong) expect(await verdict(await token)).toBe("token_issuer_mismatch");
  });

  const v1 = (tenant) => `https://sts.example/${tenant}/`;
  test.each([
    ["templates", { issuer: [issuerOf(placeholder), v1(placeholder)], tenants: "any" }],
    ["a template and one tenant", { issuer: [issuerOf(placeholder), issuerOf(theirs), v1(theirs)], tenants: "any" }],
    ["each tenant", { issuer: [issuerOf(ours), issuerOf(theirs), v1(theirs)] }],
  ])("one tenant's key signs only for that tenant's spellings, where issuer lists %s", async (_, issuer) => {
    const { verdict } = await inspectKeys(keys, issuer);
    expect(await verdict(await signed(key, theirs))).toBe("allow");
    expect(await verdict(await signed(key, theirs, { iss: v1(theirs) }))).toBe("allow");
    for (const tid of [ours, theirs, "v2.0", undefined])
      expect(await verdict(await signed(key, ours, { tid })), tid).toBe("token_issuer_mismatch");
  });
});

test("the service takes a 10 KB token, heals when a kid gets new material, and tells of an empty set", async () => {
  const [provider, empty] = await Promise.all([startProvider({ keys: [key] }), startProvider({ keys: [] })]);
  const keyward = await startKeyward({
    issuers: [provider.issuer(), empty.issuer({ name: "empty", issuer: "https://empty.example" })],
  });
  const large = await key.sign({ groups: Array.from({ length: 150 }, (_, index) => `group-${index}`.padEnd(48, "-")) });
  expect(large.length).toBeGreaterThan(10_000);
  await expect.poll(() => keyward.verdict(large)).toBe("allow");
  expect((await fetch(`${keyward.url}/auth`, { headers: { authorization: `Bearer ${large}` } })).status).toBe(200);

  await expect.poll(async () => JSON.stringify(await keyward.rpc("Health"))).toContain("the issuer publishes no keys");
  expect(await keyward.verify(await key.sign({ iss: "https://empty.example" }))).toMatchObject({ httpStatus: 503 });

  provider.keys = [createKey({ kid: key.kid })];
  const token = await provider.keys[0].sign();
  expect(await keyward.verdict(token)).toBe("signature_invalid");
  await expect.poll(() => keyward.verdict(token)).toBe("allow");
  expect(await keyward.verdict(large)).toBe("signature_invalid");
  await expect.poll(keyward.output).toContain('"replaced"');
});
