import { beforeAll, describe, expect, test } from "vitest";
import { inAnHour, startAdmin } from "../support/admin.js";
import { errorsOf, loadWritten } from "../support/config.js";
import { ask, bearer } from "../support/gateway.js";
import { fileIssuer } from "../support/inspected.js";
import { runCli, writeConfig } from "../support/keyward.js";
import { claimsWith, createKey, ISSUER } from "../support/tokens.js";
import { createWorld } from "../support/world.js";

const key = createKey();
const machine = { subject: { from: ["sub", "client_id"] } };
const keycloak = {
  roles: {
    from: [
      ["realm_access", "roles"],
      ["resource_access", "orders", "roles"],
    ],
  },
};
const grants = { permissions: { cel: "claims.grants.map(g, g.name)" } };
const byOrganization = { tenant: "organization" };

/** The mapping, the claims, and the principal or the reason. */
const CASES = {
  "no sub": [machine, { sub: undefined, client_id: "batch" }, { subject: "batch" }],
  "a null sub": [machine, { sub: null, client_id: "batch" }, { subject: "batch" }],
  "an empty sub": [machine, { sub: "", client_id: "batch" }, { subject: "batch" }],
  "a sub beside the client": [machine, { client_id: "batch" }, { subject: "user-1" }],
  "an unusable sub, which does not make a user the client": [machine, { sub: {}, client_id: "batch" }, "missing_claim"],
  "no sub and no mapping": [{}, { sub: undefined, client_id: "batch" }, "missing_claim"],
  "a subject in a list": [{ subject: "emails" }, { emails: ["a@example.com"] }, { subject: "a@example.com" }],
  "a subject by CEL": [{ subject: { cel: 'claims.tid + "/" + claims.sub' } }, { tid: "t" }, { subject: "t/user-1" }],
  "a subject whose expression fails": [{ subject: { cel: "claims.oid" } }, {}, "missing_claim"],
  "realm and client roles": [
    keycloak,
    {
      realm_access: { roles: ["a", "b"] },
      resource_access: { orders: { roles: ["b", "c"] }, other: { roles: ["d"] } },
    },
    { roles: ["a", "b", "c"] },
  ],
  "only realm roles": [keycloak, { realm_access: { roles: ["a"] } }, { roles: ["a"] }],
  objects: [grants, { grants: [{ name: "a" }, { name: "b" }] }, { permissions: ["a", "b"] }],
  "an expression that fails": [grants, { grants: [{ name: "a" }, {}] }, { permissions: undefined }],
  "a list with commas": [
    { roles: { cel: 'claims.auth.split(",")' } },
    { auth: "admin,user" },
    { roles: ["admin", "user"] },
  ],
  "scopes from two claims": [
    { scopes: { from: ["scope", "scp"] } },
    { scope: "a b", scp: ["c"] },
    { scopes: ["a", "b", "c"] },
  ],
  "an audience from two claims": [
    { audience: { from: ["aud", "azp"] } },
    { aud: "x", azp: "orders" },
    { subject: "user-1" },
  ],
  "one organization": [byOrganization, { organization: ["acme"] }, { tenant: "acme" }],
  "one organization with its id": [byOrganization, { organization: { acme: { id: "1" } } }, { tenant: "acme" }],
  "two organizations": [byOrganization, { organization: ["acme", "other"] }, { tenant: undefined }],
  "an object that is no map of organizations": [byOrganization, { organization: { id: "1" } }, { tenant: undefined }],
  "several tenants first": [
    { tenant: { from: ["orgs", "tid"] } },
    { orgs: ["a", "b"], tid: "t" },
    { tenant: undefined },
  ],
  "no tenant first": [{ tenant: { from: ["orgs", "tid"] } }, { orgs: [], tid: "t" }, { tenant: "t" }],
};
const names = Object.keys(CASES);
const issOf = (name) => `${ISSUER}/${names.indexOf(name)}`;

let keyward;
beforeAll(async () => {
  const issuers = names.map((name, at) =>
    fileIssuer([key.jwk], { name: `i${at}`, issuer: issOf(name), claims: CASES[name][0] }),
  );
  const exact = fileIssuer([key.jwk], { required_claims: { account: ["923456789012345600", "923456789012345603"] } });
  keyward = await startAdmin({
    workers: 2,
    issuers: [...issuers, exact],
    gateway: { claim_headers: { "X-Account": "account" } },
  });
});

test.each(names)("%s", async (name) => {
  const [, claims, expected] = CASES[name];
  const { reason, principal } = await keyward.verify(await key.sign({ iss: issOf(name), ...claims }));
  expect(reason ?? Object.fromEntries(Object.keys(expected).map((field) => [field, principal[field]]))).toEqual(
    expected,
  );
});

test("a subject is revoked by its mapped name, and by its sub", async () => {
  const [iss, issuer] = [issOf("a subject in a list"), `i${names.indexOf("a subject in a list")}`];
  for (const subject of ["b@example.com", "user-c"]) await keyward.must("RevokeSubject", { issuer, subject });
  const verdicts = ["b", "c", "d"].map(async (user) =>
    keyward.verdict(await key.sign({ iss, sub: `user-${user}`, emails: [`${user}@example.com`] })),
  );
  expect(await Promise.all(verdicts)).toEqual(["token_revoked", "token_revoked", "allow"]);
});

test("a mapping runs once for a token that is cached", async () => {
  const world = await createWorld({ keys: [key], issuer: { claims: grants } });
  const source = world.trustStore.issuers.find({ iss: ISSUER }).claims.permissions;
  const { evaluate } = source;
  let runs = 0;
  source.evaluate = (claims) => ++runs && evaluate(claims);
  const token = await key.sign({ grants: [{ name: "a" }] });
  const verdicts = [1, 2, 3].map(() => world.verdict(token, { permissions: { all: ["a"] } }));
  expect([verdicts, runs]).toEqual([["allow", "allow", "allow"], 1]);
});

describe("integers past 2^53", () => {
  const signed = (members) => key.sign(JSON.stringify(claimsWith()).replace(/}$/, `,${members}}`));

  test.each([
    ["923456789012345600", "allow"],
    ["923456789012345601", "missing_claim"],
    ["923456789012345603", "allow"],
    ["[1,923456789012345603]", "allow"],
    ["9.23456789012345601e17", "missing_claim"],
    ["923456789012345603.0", "allow"],
    ["923456789012345600.5", "missing_claim"],
  ])("the required claim %s gives %s", async (account, verdict) => {
    expect(await keyward.verdict(await signed(`"account":${account}`))).toBe(verdict);
  });

  test("keep their digits in the principal, in headers, in revocations and in explain", async () => {
    const big = (end) => `92345678901234560${end}`;
    const token = (end) =>
      signed(`"account":${big(3)},"sub":${big(1)},"tid":${big(2)},"roles":[${big(4)}],"jti":${big(end)}`);
    expect((await keyward.verify(await token(5))).principal).toMatchObject({
      subject: big(1),
      tenant: big(2),
      roles: [big(4)],
    });
    expect((await ask(keyward.port, "/auth", { headers: bearer(await token(5)) })).headers["x-account"]).toBe(big(3));
    await keyward.must("RevokeToken", { issuer: "corp", jti: big(5), expiresAt: inAnHour() });
    expect([await keyward.verdict(await token(5)), await keyward.verdict(await token(6))]).toEqual([
      "token_revoked",
      "allow",
    ]);
    expect((await runCli(["explain", "-c", keyward.file, await signed(`"account":${big(1)}`)])).stdout).toContain(
      `has ${big(1)}`,
    );
  });
});

describe("check", () => {
  test("lists the mappings, and tries them on a token", async () => {
    const file = writeConfig({ issuers: [fileIssuer([key.jwk], { claims: { ...machine, ...keycloak, ...grants } })] });
    const check = async (claims) => runCli(["check", "-c", file, "--token", "-"], { input: await key.sign(claims) });
    const { code, stdout } = await check({ sub: undefined, client_id: "batch", grants: [{ name: "a" }] });
    expect(code).toBe(0);
    expect(stdout).toMatch(
      /maps +subject from "sub", "client_id"\n[\s\S]*subject +"batch"\n[\s\S]*permissions \["a"\]\n/,
    );
    expect(stdout).toContain("warning: claims.roles gives nothing for this token");
    expect(await check({ sub: undefined })).toMatchObject({
      code: 1,
      stdout: expect.stringContaining("token: DENIED"),
    });
  });

  test.each([
    [{ from: ["a"], cel: "claims.a" }, "roles: must have either from or cel"],
    [{}, "roles: must have either from or cel"],
    [{ form: ["a"] }, "roles.form: is not a known key; did you mean from?"],
    [{ from: [] }, "roles.from: must not be empty"],
    [{ cel: "claims.a ==" }, "roles.cel: is not a valid expression"],
    [{ cel: "request.path" }, "runs once per token"],
    [{ cel: 'claims.a == "b"' }, "never a string or a list"],
  ])("refuses %j", async (roles, error) => {
    const errors = await errorsOf(loadWritten({ issuers: [fileIssuer([key.jwk], { claims: { roles } })] }));
    expect(errors).toContainEqual(expect.stringContaining(error));
  });
});
