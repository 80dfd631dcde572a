import { beforeAll, expect, test } from "vitest";
import { startAdmin } from "../support/admin.js";
import { fileIssuer, inspectKeys } from "../support/inspected.js";
import { createKey, nowSeconds } from "../support/tokens.js";

const key = createKey();
const LOGOUT = "http://schemas.openid.net/event/backchannel-logout";
const events = { [LOGOUT]: {} };

let keyward;
beforeAll(async () => {
  keyward = await startAdmin({ issuers: [fileIssuer([key.jwk])] });
});

test.each([
  ["logout+jwt", { events }],
  [undefined, { events }],
  ["at+jwt", { events }],
  ["application/Logout+JWT", {}],
  ["JWT", { events: JSON.stringify(events) }],
  ["JWT", { events: [LOGOUT] }],
  ["JWT", { events: { "urn:ietf:params:scim:event:create": { ref: "a" } } }],
  ["JWT", { events: '{"type":"account-delete","event_time":1}' }],
  ["secevent+jwt", {}],
  ["dpop+jwt", {}],
  ["token-introspection+jwt", {}],
  ["JWT", { typ: "Logout" }],
  ["JWT", { typ: "Offline" }],
  ["JWT", { token_type: "refresh" }],
])("typ %s with %j is no access token", async (typ, claims) => {
  const token = await key.sign(claims, { typ });
  for (const require of [undefined, { allowAnonymous: true }])
    expect(await keyward.verdict(token, require)).toBe("token_type_mismatch");
});

test.each([
  { events: ["concert"] },
  { events: { "concert-1": { seat: 4 } } },
  { events: "https://shop.example/events" },
  { events: { "https://shop.example/events/1": "vip" } },
  { events: null, type: "Offline", token_type: "access" },
])("%j is an application's own claim", async (claims) =>
  expect(await keyward.verdict(await key.sign(claims))).toBe("allow"),
);

test("an API key is for access whatever its claims, and must be shallow enough to verify", async () => {
  const { token } = await keyward.createApiKey({ claimsJson: '{"type":"refresh"}' });
  expect(await keyward.verdict(token)).toBe("allow");
  const claimsJson = `{"a":${"[".repeat(100)}${"]".repeat(100)}}`;
  expect(
    await keyward.admin("CreateApiKey", { subject: "a", expiresAt: "2999-01-01T00:00:00Z", claimsJson }),
  ).toMatchObject({
    message: expect.stringContaining("at most 100 levels"),
  });
});

test("only an issuer that takes nothing else takes such tokens, and check warns of it", async () => {
  const [logout, refresh] = [
    await key.sign({ events, typ: "Logout" }, { typ: "logout+jwt" }),
    await key.sign({ type: "refresh" }),
  ];
  const verdict = async (token, settings) => (await inspectKeys([key.jwk], settings)).verdict(token);
  expect(await verdict(logout, { typ: "logout+jwt" })).toBe("allow");
  expect(await verdict(logout, { required_claims: { typ: ["Bearer", "Logout"] } })).toBe("token_type_mismatch");
  expect(await verdict(refresh, { required_claims: { type: "refresh" } })).toBe("allow");
  expect(await verdict(refresh, { required_claims: { type: ["access", "refresh"] } })).toBe("token_type_mismatch");
  expect((await inspectKeys([key.jwk], { typ: "logout+jwt" })).report.warnings).toEqual([
    expect.stringContaining("not meant for access"),
  ]);
});

test.each([1e3, 1e6, 1e9])("an exp in %d parts of a second ends when it was meant to", async (parts) => {
  expect(await keyward.verdict(await key.sign({ exp: (nowSeconds() - 86_400) * parts }))).toBe("token_expired");
  const soon = nowSeconds() + 600;
  const { principal } = await keyward.verify(await key.sign({ exp: soon * parts }));
  expect(Math.round(Date.parse(principal.expiresAt) / 1000)).toBe(soon);
});

test.each([
  2 ** 31 - 1,
  2 ** 32,
  9_999_999_999,
  99_999_999_999,
  253_402_300_799,
  999_999_999_999,
  1e12,
  8.64e12,
  1e15,
  2 ** 53 - 1,
  1e18,
  2 ** 63,
  1e30,
])("an exp of %d, meant as never, passes", async (exp) =>
  expect(await keyward.verdict(await key.sign({ exp }))).toBe("allow"),
);
