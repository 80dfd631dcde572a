import { once } from "node:events";
import { connect } from "node:http2";
import { beforeAll, describe, expect, it } from "vitest";
import { defer } from "../../support/cleanup.js";
import { ask, bearer, identityIn, NOBODY, SECRET } from "../../support/gateway.js";
import { startKeyward, writeConfig } from "../../support/keyward.js";
import { startProvider } from "../../support/provider.js";
import { createKey, tamper } from "../../support/tokens.js";

const policies = {
  guests: { allow_anonymous: true },
  open: { public: true },
  admins: { roles: { all: ["admin"] } },
  "not-admin": { cel: '!request.path.startsWith("/admin")' },
};

let provider: Awaited<ReturnType<typeof startProvider>>;
let keyward: Awaited<ReturnType<typeof startKeyward>>;
let one: string;
let two: string;
beforeAll(async () => {
  provider = await startProvider();
  keyward = await startKeyward({
    public_listen: "127.0.0.1:0",
    issuers: [provider.issuer()],
    policies,
    gateway: { token_header: "X-Access-Token", token_cookie: "session" },
    introspection: { client_id: "api", client_secret: SECRET },
  });
  [one, two] = [await provider.key.sign(), await provider.key.sign({ sub: "user-2" })];
});

/** The subject, or the status of a denial. */
async function subject(path, headers, port = keyward.port) {
  const reply = await ask(port, path, { headers });
  return reply.status === 200 ? reply.headers["x-auth-subject"] : reply.status;
}

describe("an allowed request", () => {
  it.each(["GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS"])("gets every identity header by %s", async (method) => {
    const token = await provider.key.sign({ tenant_id: "t 1", scope: "read write", roles: ["a,b", "c"] });
    const reply = await ask(keyward.port, "/auth", { method, headers: { ...bearer(token), "x-request-id": "r-1" } });
    expect(reply).toMatchObject({ status: 200, body: "", headers: { "cache-control": "no-store" } });
    expect(reply.headers["x-request-id"]).toBe("r-1");
    expect(identityIn(reply.headers)).toEqual({
      "x-auth-subject": "user-1",
      "x-auth-issuer": "corp",
      "x-auth-tenant": "t%201",
      "x-auth-scopes": "read,write",
      "x-auth-roles": "a%2Cb,c",
      "x-auth-verified": "true",
    });
  });

  it("does not get the id of an earlier one with the same token", async () => {
    await ask(keyward.port, "/auth", { headers: { ...bearer(one), "x-request-id": "r-1" } });
    expect((await ask(keyward.port, "/auth", { headers: bearer(one) })).headers).not.toHaveProperty("x-request-id");
  });

  it("gets placeholders if anonymous, and under a public policy whatever its token", async () => {
    expect(identityIn((await ask(keyward.port, "/auth/guests")).headers)).toEqual(NOBODY);
    expect(identityIn((await ask(keyward.port, "/auth/open", { headers: bearer(one) })).headers)).toEqual(NOBODY);
  });

  it("may be the start of a WebSocket, whose headers gateways copy", async () => {
    expect(await subject("/auth", { ...bearer(one), connection: "Upgrade", upgrade: "websocket" })).toBe("user-1");
  });

  it("is answered over HTTP/2 too, again and again", async () => {
    const session = connect(keyward.url);
    defer(() => session.destroy());
    for (const token of [one, one, "junk", "junk"]) {
      const [headers] = await once(session.request({ ":path": "/auth", ...bearer(token) }).resume(), "response");
      expect(headers).toMatchObject(
        token === one ? { ":status": 200, "x-auth-subject": "user-1" } : { ":status": 401 },
      );
    }
  });
});

describe("the token", () => {
  it.each([
    ["any letter case of the scheme", () => ({ authorization: `bEARER  ${one}` }), "user-1"],
    ["no scheme", () => ({ authorization: one }), "user-1"],
    ["the configured header first", () => ({ "x-access-token": one, ...bearer(two) }), "user-1"],
    ["Authorization before the cookie", () => ({ ...bearer(one), cookie: `session=${two}` }), "user-1"],
    ["a bad token and a good cookie", () => ({ ...bearer("junk"), cookie: `session=${two}` }), 401],
    ["another scheme", () => ({ authorization: "Basic dTpw" }), "-"],
    ["a good token under another scheme", () => ({ authorization: `DPoP ${one}` }), "-"],
    ["another scheme and a cookie", () => ({ authorization: "Basic dTpw", cookie: `session=${one}` }), "user-1"],
    ["an empty bearer and a cookie", () => ({ authorization: "Bearer", cookie: `session=${one}` }), "user-1"],
    ["a quoted cookie", () => ({ cookie: `a=b; session="${one}"` }), "user-1"],
    ["cookies of like names", () => ({ cookie: `xsession=${one}; Session=${one}; a=session=${one}` }), "-"],
    ["the same cookie twice", () => ({ cookie: `session=${one}; session=${one}` }), "user-1"],
    ["two different cookies", () => ({ cookie: `session=${one}; session=${two}` }), 401],
    ["two Authorization headers", () => ({ authorization: [`Bearer ${one}`, `Bearer ${two}`] }), 401],
    ["a bearer behind another scheme", () => ({ authorization: ["Basic dTpw", `Bearer ${two}`] }), 401],
    ["the configured header twice", () => ({ "x-access-token": [one, two] }), 401],
    ["a bare token behind another scheme", () => ({ authorization: ["Basic eA==", two] }), 401],
    ["anything behind another scheme", () => ({ authorization: ["Basic eA==", "opaque=="] }), 401],
    ["a token between two quotes", () => ({ authorization: ['Digest a="', two, '"'] }), 401],
    ["another scheme with parameters", () => ({ authorization: 'Digest username="a, b", nc=1,qop=auth' }), "-"],
    ["a token of any scheme behind another", () => ({ authorization: ["Token x", `JWT ${two}`] }), 401],
    ["another scheme with a comma", () => ({ authorization: "ApiKey id,secret" }), "-"],
    ["another cookie with the name in its value", () => ({ cookie: `prefs=a=1,session=3; session=${one}` }), "user-1"],
    ["cookies joined by a comma", () => ({ cookie: `a=1,session=${one},b=2` }), "user-1"],
    ["two different cookies joined by a comma", () => ({ cookie: `session=${one},session=${two}` }), 401],
    ["a cookie that was cleared under another path", () => ({ cookie: `session=; session=${one}` }), "user-1"],
    ["a cookie with an escaped scheme", () => ({ cookie: `session=Bearer%20${one}` }), "user-1"],
    ["one in the query", () => ({ "x-forwarded-uri": `/?access_token=${one}` }), "-"],
  ])("with %s", async (_name, headers, expected) => {
    expect(await subject("/auth/guests", headers())).toBe(expected);
  });
});

describe("a denial", () => {
  it.each([
    ["/auth", () => ({}), 401, "Authentication required\n", "Bearer"],
    ["/auth", () => bearer(tamper(one)), 401, "Invalid token\n", 'Bearer error="invalid_token"'],
    ["/auth/admins", () => bearer(one), 403, "Forbidden\n", 'Bearer error="insufficient_scope"'],
    ["/auth/typo", () => bearer(one), 500, "Internal server error\n", undefined],
  ])("at %s is the generic answer and nothing more (%#)", async (path, sent, status, body, challenge) => {
    const reply = await ask(keyward.port, path, { headers: sent() });
    const { date, connection, "keep-alive": keepAlive, ...headers } = reply.headers;
    expect({ ...reply, headers }).toEqual({
      status,
      body,
      headers: {
        "cache-control": "no-store",
        "content-length": String(body.length),
        "content-type": "text/plain; charset=utf-8",
        "www-authenticate": challenge,
      },
    });
  });

  it.each(["/auth/", "/auth//", "/auth/guests/", "/auth/Guests", "/auth/constructor", "/auth/admins/../guests"])(
    "is what %s gets, which names no policy",
    async (path) => expect(await subject(path, bearer(one))).toBe(500),
  );
});

describe("the end user's request", () => {
  it("is read from the forwarded headers alone, never from the auth request's query", async () => {
    const at = (uri) => ({ ...bearer(one), "x-forwarded-uri": uri });
    expect(await subject("/auth/not-admin?x=/admin", at("/a"))).toBe("user-1");
    expect(await subject("/auth/not-admin?policy=open", at("/%61dmin"))).toBe(403);
    expect(await subject("/auth/not-admin", at(["/a?b", "/admin"]))).toBe(403);
    expect(await subject("/auth/not-admin", { ...bearer(one), "x-original-uri": "/a" })).toBe(403);
  });

  it.each([
    "/a/../b",
    "/a/..",
    "/a/./b",
    "/a/.%2E/b",
    "/a%2f..%2Fb",
    "/a\\..\\b",
    "/a/..;/b",
    "/a/..?b",
    "//a",
    "/\\a",
    ...["/;/admin", "/api;x/admin", "/api%3bx/admin", "/a;b%2Fc", "/a/%252e%252e/b", "/api\\admin", "/a#/b"],
    ...["/%70ublic/a", "/a%00/b", "/a\t/b", "/a?b, /c", "http://shop.example/a/../b"],
  ])("is refused under any policy with the path %s", async (uri) => {
    const counted = () => keyward.metric("keyward_gateway_refusals_total", { cause: "path" });
    const before = (await counted()) ?? 0;
    expect(await subject("/auth/open", { "x-forwarded-uri": uri })).toBe(403);
    expect(await counted()).toBe(before + 1);
  });

  it.each([
    "/.well-known/a",
    "/a..b/...",
    "/a?b=/../c",
    "/a//b",
    "/group%2Fproject",
    "/cart;jsessionid=AB",
    "/%7Ea%2Db",
    "*",
  ])("may have the path %s", async (uri) => {
    expect(await subject("/auth/open", { "x-forwarded-uri": uri })).toBe("-");
  });

  it("is refused with an identity header spelt with other signs, but not with another", async () => {
    for (const name of ["X-Auth_Roles", "X.Auth.Subject", "x~auth+tenant", "X_Original_URL"])
      expect(await subject("/auth", { ...bearer(one), [name]: "admin" })).toBe(403);
    expect(await subject("/auth", { ...bearer(one), X_Trace: "1" })).toBe("user-1");
  });
});

describe("dev identities", () => {
  it("M-15: are rejected in headers, and ignored in the query, with dev mode off", async () => {
    expect(await subject("/auth/guests", { "X-PTT-User-Id": "user-9" })).toBe(401);
    expect(await subject("/auth/guests", { "X-PTT-Roles": "admin" })).toBe(401);
    expect(await subject("/auth/guests", { "X-PTT-User-Id": "u".repeat(5000) })).toBe(401);
    expect(await subject("/auth/guests", { "x-forwarded-uri": "/?user_id=user-9" })).toBe("-");
    expect(await subject("/auth", { "X-PTT-User-Id": "user-9", ...bearer(one) })).toBe("user-1");
  });

  it("M-11, M-13, M-14: are taken, unverified, with dev mode on", async () => {
    const dev = { allow_unverified: true, header_prefix: "X-Dev" };
    const { port } = await startKeyward({ issuers: [provider.issuer()], policies, dev });
    const headers = { "X-Dev-User-Id": "user-9", "X-Dev-Tenant-Id": "t1", "X-Dev-Roles": "admin, ,ops" };
    const query = { "x-forwarded-uri": "/a?user_id=user-8&tenantId=t2&roles=admin,x" };
    const identity = async (sent) => identityIn((await ask(port, "/auth/admins", { headers: sent })).headers);
    const of = (user, tenant, roles) => ({
      ...NOBODY,
      "x-auth-subject": user,
      "x-auth-tenant": tenant,
      "x-auth-roles": roles,
    });
    expect(await identity(headers)).toEqual(of("user-9", "t1", "admin,ops"));
    expect(await identity(query)).toEqual(of("user-8", "t2", "admin,x"));
    expect(await identity({ "x-forwarded-uri": "/?user=u1&tenant=t1&roles=admin" })).toEqual(of("u1", "t1", "admin"));
    expect(await identity({ ...headers, ...query })).toEqual(of("user-9", "t1", "admin,ops"));
    expect(await subject("/auth", { "X-PTT-User-Id": "user-9" }, port)).toBe(401);
    expect(await subject("/auth", { ...headers, ...bearer(tamper(one)) }, port)).toBe(401);
    const decoded = await ask(port, "/auth", { headers: bearer(await createKey().sign()) });
    expect(decoded.headers).toMatchObject({ "x-auth-subject": "user-1", "x-auth-verified": "false" });
  });
});

it("follows a reload, also for callers seen before", async () => {
  const config = { issuers: [provider.issuer()], policies };
  const server = await startKeyward(config);
  const audiences = () =>
    Promise.all(
      [bearer(one), {}].map(async (headers) => (await ask(server.port, "/auth/guests", { headers })).headers["x-aud"]),
    );
  expect(await audiences()).toEqual([undefined, undefined]);
  expect(await subject("/auth", { cookie: `t=${one}` }, server.port)).toBe(401);
  expect((await ask(server.port, "/introspect", { method: "POST" })).status).toBe(404);

  const introspection = { client_id: "api", client_secret: SECRET };
  writeConfig(
    { ...config, introspection, gateway: { token_cookie: "t", claim_headers: { "X-Aud": "aud" } } },
    server.dir,
  );
  process.kill(server.pid, "SIGHUP");
  await expect.poll(audiences).toEqual(["orders", "-"]);
  expect(await subject("/auth", { cookie: `t=${one}` }, server.port)).toBe("user-1");
  expect((await ask(server.port, "/introspect", { method: "POST" })).status).toBe(400);
});

it.each(["/auth", "/auth/open", "/introspect", "/envoy.service.auth.v3.Authorization/Check"])(
  "%s is not on public_listen",
  async (path) => {
    const options = { method: "POST", headers: { "content-type": "application/proto" } };
    expect((await ask(new URL(keyward.publicUrl).port, path, options)).status).toBe(404);
    expect((await ask(keyward.port, path, options)).status).not.toBe(404);
  },
);
