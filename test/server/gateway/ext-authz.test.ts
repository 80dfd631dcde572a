import { once } from "node:events";
import { connect } from "node:http2";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { beforeAll, expect, it } from "vitest";
import { CheckRequestSchema, CheckResponseSchema } from "../../../dist/gen/envoy/service/auth/v3/external_auth_pb.js";
import { defer } from "../../support/cleanup.js";
import { ask, bearer, identityIn, NOBODY } from "../../support/gateway.js";
import { startKeyward } from "../../support/keyward.js";
import { startProvider } from "../../support/provider.js";
import { createKey, forge, tamper } from "../../support/tokens.js";

let provider: Awaited<ReturnType<typeof startProvider>>;
let keyward: Awaited<ReturnType<typeof startKeyward>>;
let session: ReturnType<typeof connect>;
let token: string;
beforeAll(async () => {
  provider = await startProvider();
  const down = provider.issuer({ name: "down", issuer: "https://down.example", keys: { url: `${provider.url}/down` } });
  provider.behave = (request, response, normally) =>
    request.url === "/down" ? response.writeHead(404).end() : normally();
  keyward = await startKeyward({
    issuers: [provider.issuer(), down],
    policies: { guests: { allow_anonymous: true }, reads: { cel: 'request.method == "GET" && request.path == "/a"' } },
    gateway: { token_cookie: "session" },
  });
  session = connect(keyward.url);
  defer(() => session.destroy());
  token = await provider.key.sign({ roles: ["é"] });
});

/** One gRPC call. A compressed one leaves the fast path, for Connect. */
async function call(message, { compressed = false } = {}) {
  const payload = compressed ? gzipSync(message) : message;
  const prefix = Buffer.from([Number(compressed), 0, 0, 0, 0]);
  prefix.writeUInt32BE(payload.length, 1);
  const stream = session.request({
    ":method": "POST",
    ":path": "/envoy.service.auth.v3.Authorization/Check",
    "content-type": "application/grpc",
    ...(compressed && { "grpc-encoding": "gzip" }),
  });
  stream.end(Buffer.concat([prefix, payload]));
  const [[trailers], body] = await Promise.all([once(stream, "trailers"), buffer(stream)]);
  return { grpcStatus: trailers["grpc-status"], message: body.subarray(5) };
}

const encode = (http, contextExtensions = {}) =>
  toBinary(CheckRequestSchema, create(CheckRequestSchema, { attributes: { request: { http }, contextExtensions } }));

async function check(message) {
  const { status, httpResponse } = fromBinary(CheckResponseSchema, (await call(message)).message);
  const { headers, status: http, body = "" } = httpResponse.value;
  return {
    code: status.code,
    status: http?.code ?? 200,
    body,
    headers: Object.fromEntries(headers.map(({ header }) => [header.key, header.value])),
    overwrites: headers.every(({ append, appendAction }) => append === false && appendAction === 2),
  };
}

const raw = (...pairs) => ({
  headerMap: { headers: pairs.map(([key, value]) => ({ key, rawValue: Buffer.from(value) })) },
});

it("allows with code 0, and overwrites every identity header", async () => {
  expect(await check(encode({}, { policy: "guests" }))).toEqual({
    code: 0,
    status: 200,
    body: "",
    headers: NOBODY,
    overwrites: true,
  });
});

it("never denies with code 0", async () => {
  const unknowable = forge({ alg: "ES256", kid: "k" }, { iss: "https://down.example" });
  expect(await check(Buffer.alloc(0))).toMatchObject({ code: 16, status: 401, body: "Authentication required\n" });
  expect(await check(encode({ headers: bearer(token) }, { policy: "reads" }))).toMatchObject({ code: 7, status: 403 });
  expect(await check(encode({ headers: bearer(unknowable) }))).toMatchObject({ code: 14, status: 503 });
});

it.each([{ policy: "typo" }, { policy: "" }, { polciy: "reads" }, { policy: "guests", scope: "a" }])(
  "denies the context extensions %j",
  async (extensions) => {
    expect(await check(encode({ headers: bearer(token) }, extensions))).toMatchObject({ code: 13, status: 500 });
  },
);

it("goes by Envoy's own account of the request, not by forwarded headers", async () => {
  const headers = { ...bearer(token), "x-forwarded-method": "GET", "x-forwarded-uri": "/a" };
  expect((await check(encode({ headers, method: "GET", path: "/a?b" }, { policy: "reads" }))).code).toBe(0);
  expect((await check(encode({ headers, method: "PUT", path: "/a" }, { policy: "reads" }))).code).toBe(7);
  expect((await check(encode({ headers, method: "GET", path: "/b" }, { policy: "reads" }))).code).toBe(7);
});

it("reads raw headers, repeated ones too", async () => {
  const authorization = ["Authorization", `Bearer ${token}`];
  expect((await check(encode(raw(authorization, ["__proto__", "a"])))).code).toBe(0);
  expect((await check(encode(raw(["cookie", "a=b"], ["cookie", `session=${token}`])))).code).toBe(0);
  expect((await check(encode(raw(authorization, authorization)))).code).toBe(16);
  expect((await check(encode(raw(["x-ptt-user-id", "user-9"]), { policy: "guests" }))).code).toBe(16);
});

it.each([false, true])("waits for a new key (compressed: %s)", async (compressed) => {
  const next = createKey();
  provider.keys = [...provider.keys, next];
  const { message } = await call(encode({ headers: bearer(await next.sign()) }), { compressed });
  expect(fromBinary(CheckResponseSchema, message).httpResponse.case).toBe("okResponse");
});

it("fails the call for bytes that are no request", async () => {
  const junk = Buffer.from([0x0a, 0x7f, 1]);
  const onFastPath = await call(junk);
  expect(onFastPath.grpcStatus).not.toBe("0");
  expect(onFastPath).toEqual(await call(junk, { compressed: true }));
});

it("answers the same in the fast path, through Connect, and as forward auth", async () => {
  const requests = fc.record({
    headers: fc.constantFrom({}, bearer(token), bearer(token), bearer(tamper(token)), { cookie: `session=${token}` }),
    method: fc.constantFrom("GET", "PUT"),
    path: fc.constantFrom("/a", "/a?b", "/b", "/b/../a"),
    policy: fc.constantFrom(undefined, "guests", "reads", "typo"),
    asRaw: fc.boolean(),
  });
  const statuses = new Set();
  const agree = fc.asyncProperty(requests, async ({ headers, method, path, policy, asRaw }) => {
    const http = { ...(asRaw ? raw(...Object.entries(headers)) : { headers }), method, path };
    const message = encode(http, policy && { policy });
    expect(await call(message)).toEqual(await call(message, { compressed: true }));

    const answer = await check(message);
    const forwarded = await ask(keyward.port, policy ? `/auth/${policy}` : "/auth", {
      headers: { ...headers, "x-forwarded-method": method, "x-forwarded-uri": path },
    });
    expect(forwarded).toMatchObject({ status: answer.status, body: answer.body, headers: answer.headers });
    expect(identityIn(answer.headers)).toEqual(identityIn(forwarded.headers));
    expect(answer.code === 0).toBe(forwarded.status === 200);
    statuses.add(answer.status);
  });
  await fc.assert(agree);
  expect(statuses).toEqual(new Set([200, 401, 403, 500]));
});
