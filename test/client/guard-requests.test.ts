import express from "express";
import Fastify from "fastify";
import { createFastifyGuard, createHttpGuard } from "keyward/client";
import { beforeAll, describe, expect, test } from "vitest";
import { defer } from "../support/cleanup.js";
import { clientOf } from "../support/client.js";
import { ask, bearer } from "../support/gateway.js";
import { startKeyward } from "../support/keyward.js";
import { startProvider } from "../support/provider.js";
import { startHttp } from "../support/servers.js";
import { tamper } from "../support/tokens.js";

const policies = {
  members: {},
  corp: { issuer: "corp" },
  admins: { roles: { any: ["admin"] } },
  strict: { verified: true },
  posts: { cel: 'request.method == "POST"' },
};
const demandOf = ({ params }) => (params.policy === "none" ? {} : { policy: params.policy });
const whoIs = ({ principal }) => (principal ? `${principal.subject}/${principal.tenant}` : "guest");

/** Each serves `/POLICY` as an optional route, and resolves to its port. */
const FRAMEWORKS = {
  async express(client) {
    const handler = createHttpGuard(client).optional(demandOf, (auth, _request, response) => response.end(whoIs(auth)));
    return (await startHttp(express().use(express.json()).all("/:policy", handler))).port;
  },
  async fastify(client) {
    const guard = createFastifyGuard(client, { devIdentityInBody: true });
    const app = Fastify();
    guard.install(app);
    defer(() => app.close());
    return new URL(await app.all("/:policy", guard.optional(demandOf, whoIs)).listen({ port: 0, host: "127.0.0.1" }))
      .port;
  },
};

let token, strict, dev;
beforeAll(async () => {
  const provider = await startProvider();
  token = await provider.key.sign();
  [strict, dev] = await Promise.all(
    [{}, { dev: { allow_unverified: true } }].map((more) =>
      startKeyward({ issuers: [provider.issuer()], policies, ...more }),
    ),
  );
});

describe.each(Object.keys(FRAMEWORKS))("%s", (name) => {
  async function start({ url }) {
    const port = await FRAMEWORKS[name](clientOf(url));
    return (path, headers, options) =>
      ask(port, path, { headers, ...options }).then(({ status, body }) => (status === 200 ? body : status));
  }

  test("an optional route lets a guest in, unless its policy needs a known caller", async () => {
    const caller = await start(strict);
    const guests = await Promise.all(Object.keys(policies).map((policy) => caller(`/${policy}`)));
    expect(guests).toEqual(["guest", "guest", 401, 401, 401]);
    expect([await caller("/members", bearer(token)), await caller("/members", bearer(tamper(token)))]).toEqual([
      "user-1/",
      401,
    ]);
  });

  test("a second Authorization header is never overlooked", async () => {
    const caller = await start(strict);
    for (const authorization of [
      ["Basic eA==", token],
      ["Basic eA==", `Bearer ${token}`],
      [`Bearer ${token}`, "Bearer x"],
    ])
      expect(await caller("/none", { authorization })).toBe(401);
    for (const authorization of ["Basic eA==", "the-application's-own-key", "key=a, sig=b"])
      expect(await caller("/none", { authorization })).toBe("guest");
  });

  test("a policy is shown no method that the request overrides", async () => {
    const caller = await start(strict);
    const post = (path, headers) =>
      caller(path, { ...bearer(token), "content-length": "0", ...headers }, { method: "POST" });
    expect(await post("/posts")).toBe("user-1/");
    expect(await post("/posts?_method%00x=DELETE")).toBe(403);
    expect([await post("/posts?_method=DELETE"), await post("/posts", { "X-HTTP-Method-Override": "DELETE" })]).toEqual(
      [403, 403],
    );
  });

  test("dev identities may be named user and tenant", async () => {
    const caller = await start(dev);
    const post = (body) =>
      caller("/none", { "content-type": "application/json" }, { method: "POST", body: JSON.stringify(body) });
    expect(await caller("/none?user=u1&tenant=t1")).toBe("u1/t1");
    expect(await post({ user: "u1", tenant: "t1" })).toBe("u1/t1");
    expect(await post({ user_id: 7, user: "u1" })).toBe("7/");
    expect(await post({ user: { name: "u1" } })).toBe("guest");
  });
});

test("a requirement's own allow_anonymous still does not open a policy", async () => {
  expect(await strict.verdict("", { policy: "members", allowAnonymous: true })).toBe("token_missing");
  expect(await strict.verify("", { policy: "members" }, { identityOptional: true })).toMatchObject({
    allow: true,
    mode: "anonymous",
  });
});

test("null is an absent list, as the manual says", async () => {
  expect(await strict.verdict(token, { scopes: null })).toBe("allow");
});

test("a policy is shown no method that a parsed body overrides", async () => {
  const port = await FRAMEWORKS.express(clientOf(strict.url));
  const headers = { ...bearer(token), "content-type": "application/json" };
  const post = async (body) => (await ask(port, "/posts", { method: "POST", headers, body })).status;
  expect([await post("{}"), await post('{"_method":"DELETE"}')]).toEqual([200, 403]);
});
