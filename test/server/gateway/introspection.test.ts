import { beforeAll, describe, expect, it } from "vitest";
import { findTool } from "../../../scripts/tools.js";
import { ask, copyExample, SECRET, startExampleKeyward } from "../../support/gateway.js";
import { startKeyward } from "../../support/keyward.js";
import { runProcess } from "../../support/process.js";
import { failWith, startProvider } from "../../support/provider.js";
import { claimsWith, createKey, tamper } from "../../support/tokens.js";

const FORM = { "content-type": "application/x-www-form-urlencoded" };
const basic = (id, secret) => ({ authorization: `Basic ${btoa(`${id}:${secret}`)}` });
const CLIENT = basic("orders-api", SECRET);

let provider: Awaited<ReturnType<typeof startProvider>>;
let keyward: Awaited<ReturnType<typeof startExampleKeyward>>;
let token: string;
beforeAll(async () => {
  provider = await startProvider();
  keyward = await startExampleKeyward(provider);
  token = await provider.key.sign();
});

async function introspect(form, headers = CLIENT, port = keyward.port) {
  const body = String(new URLSearchParams(form));
  const reply = await ask(port, "/introspect", { method: "POST", headers: { ...FORM, ...headers }, body });
  return { ...reply, json: JSON.parse(reply.body) };
}

it("gives an active token's claims, with sub and scope in the RFC's form", async () => {
  const claims = claimsWith({ sub: 7, scp: ["a", "b", "c admin"], active: false, org: { id: null } });
  const { json, headers } = await introspect({ token: await provider.key.sign(claims), token_type_hint: "any" });
  expect(json).toEqual({ ...claims, active: true, sub: "7", scope: "a b" });
  expect(headers).toMatchObject({ "content-type": "application/json", "cache-control": "no-store" });
});

it("keeps every digit of a long integer", async () => {
  const payload = JSON.stringify(claimsWith()).replace("{", '{"id":9007199254740993,');
  expect((await introspect({ token: await provider.key.sign(payload) })).body).toContain('"id":9007199254740993,');
});

it("says only that any other token is not active", async () => {
  const signed = [{ exp: 1 }, { aud: "other" }, { sub: undefined }].map((claims) => provider.key.sign(claims));
  for (const bad of [tamper(token), "junk", " ", ...(await Promise.all(signed))])
    expect(await introspect({ token: bad })).toMatchObject({ status: 200, body: '{"active":false}' });
});

it("calls no token active that only dev mode lets in", async () => {
  const dev = await startKeyward({
    issuers: [provider.issuer()],
    dev: { allow_unverified: true },
    introspection: { client_id: "orders-api", client_secret: SECRET },
  });
  const unverified = await createKey().sign();
  expect(await dev.verdict(unverified)).toBe("allow");
  expect((await introspect({ token: unverified }, CLIENT, dev.port)).json).toEqual({ active: false });
});

it("takes the client's credential form-encoded in Basic, or in the body", async () => {
  expect((await introspect({ token }, basic("orders-api", encodeURIComponent(SECRET)))).json.active).toBe(true);
  expect((await introspect({ token, client_id: "orders-api", client_secret: SECRET }, {})).json.active).toBe(true);
});

it.each([
  ["no credential", {}, {}],
  ["a wrong secret", {}, basic("orders-api", `${SECRET}x`)],
  ["a wrong id", {}, basic("other", SECRET)],
  ["a broken escape", {}, basic("orders-api", "%")],
  ["the secret as a bearer token", {}, { authorization: `Bearer ${SECRET}` }],
  ["an id alone", { client_id: "orders-api" }, {}],
])("refuses a client with %s", async (_name, form, headers) => {
  expect(await introspect({ token, ...form }, headers)).toMatchObject({
    status: 401,
    headers: { "www-authenticate": 'Basic realm="keyward"' },
    json: { error: "invalid_client" },
  });
});

it("says what is wrong with a request", async () => {
  const refusal = (status, text) => ({
    status,
    json: { error: "invalid_request", error_description: expect.stringContaining(text) },
  });
  expect(await introspect({})).toMatchObject(refusal(400, "token is required"));
  expect(await introspect(`token=${token}&token=b`)).toMatchObject(refusal(400, "more than once"));
  expect(await introspect({ token }, { ...CLIENT, "content-type": "text/plain" })).toMatchObject(refusal(400, "form"));
  expect(await introspect({ token: "a".repeat(256 * 1024) })).toMatchObject(refusal(413, "too large"));
  const got = await ask(keyward.port, `/introspect?token=${token}`, { headers: CLIENT });
  expect(got).toMatchObject({ status: 405, headers: { allow: "POST" } });
});

describe.skipIf(!findTool("curl"))("the example", () => {
  it("runs", async () => {
    const { file } = copyExample("introspect.sh", { 8080: keyward.port });
    const { stdout } = await runProcess("sh", [file], { env: { TOKEN: token, INTROSPECTION_SECRET: SECRET } });
    expect(JSON.parse(stdout)).toMatchObject({ active: true, sub: "user-1" });
  });
});

it("answers 503, not inactive, when it cannot tell", async () => {
  provider.behave = failWith(500);
  const reply = await introspect({ token: await createKey().sign() });
  expect(reply).toMatchObject({ status: 503, json: { error: "temporarily_unavailable" } });
});

it("gives times as whole seconds, ids as text, and large integers with all their digits", async () => {
  const times = async (claims) => (await introspect({ token: await provider.key.sign(claims) })).json;
  const plain = await times({ exp: 4e9 + 0.75, iat: 1.5, nbf: null, jti: 7 });
  expect([plain.exp, plain.iat, "nbf" in plain, plain.jti]).toEqual([4e9, 1, false, "7"]);
  expect((await times({ exp: 4e12 + 750 })).exp).toBe(4e9);
  const large = JSON.stringify(claimsWith()).replace("{", '{"a":923456789012345601,"b":9007199254740993.5,');
  expect((await introspect({ token: await provider.key.sign(large) })).body).toContain(
    '"a":923456789012345601,"b":null',
  );
});

it.each([
  [99, true],
  [100, false],
  [9000, false],
])("of a claim that is nested %d deep, says that active is %s", async (depth, active) => {
  const payload = JSON.stringify(claimsWith()).replace("{", `{"deep":${"[".repeat(depth)}${"]".repeat(depth)},`);
  expect(await introspect({ token: await provider.key.sign(payload) })).toMatchObject({
    status: 200,
    json: { active },
  });
});
