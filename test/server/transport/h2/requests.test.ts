import { beforeAll, expect, test } from "vitest";
import * as h2 from "../../../support/h2-frames.js";
import { startKeyward } from "../../../support/keyward.js";
import { startProvider } from "../../../support/provider.js";
import { field, frame, rpcPath } from "../../../support/wire.js";

const { h2Frame, HEADERS, END_HEADERS, END_STREAM } = h2;

let keyward, token;
beforeAll(async () => {
  const provider = await startProvider();
  token = await provider.key.sign();
  keyward = await startKeyward({
    issuers: [provider.issuer()],
    public_listen: "127.0.0.1:0",
    gateway: { token_cookie: "session" },
    policies: { open: { allow_anonymous: true } },
  });
  await keyward.waitFor(/"event":"refresh"/);
});

const BASE = Object.entries(h2.requestFields("GET", "/auth/open"));
const without = (name) => BASE.filter(([other]) => other !== name);
const replaced = (name, value) => [[name, value], ...without(name)];

/** The subject of an allow, or else the status, or the code of the reset. Another request must be answered after it. */
async function outcomeOf(fields) {
  const client = await h2.dialHttp2(keyward.url);
  await client.send(
    h2Frame(HEADERS, END_HEADERS | END_STREAM, 1, h2.headerBlock(fields)),
    h2.request(3, "GET", "/healthz"),
  );
  expect((await client.reply(3)).headers[":status"]).toBe("200");
  const { headers, reset } = await client.reply(1);
  return reset ?? headers["x-auth-subject"] ?? headers[":status"];
}

test.each([
  ["a control character in a value", [...BASE, ["x-forwarded-uri", "/admin/../\x01"]]],
  ["a line break in a value", [...BASE, ["x-http-method-override", "DELETE\n"]]],
  ["a NUL in a credential", [...BASE, ["authorization", "Bearer a\0"]]],
  ["DEL in a value", [...BASE, ["a", "\x7f"]]],
  ["a space in a name", [...BASE, ["x auth subject", "admin"]]],
  ["a colon in a name", [...BASE, ["x:auth", "admin"]]],
  ["a capital in a name", [...BASE, ["Authorization", "a"]]],
  ["an empty name", [...BASE, ["", "a"]]],
  ["a header of HTTP/1.1's connections", [...BASE, ["transfer-encoding", "chunked"]]],
  ["two lengths", [...BASE, ["content-length", "0"], ["content-length", "0"]]],
  ["a length without a body", [...BASE, ["content-length", "1"]]],
  ["a second path", [...BASE, [":path", "/healthz"]]],
  ["a protocol, which we do not offer", [...BASE, [":protocol", "websocket"]]],
  ["a path with a space", replaced(":path", "/auth/open x")],
  ["a path that is a URL", replaced(":path", "http://a/auth/open")],
  ["a star for a path", replaced(":path", "*")],
  ["a user in the authority", replaced(":authority", "a@localhost")],
  ["no authority", without(":authority")],
  ["a CONNECT with a path", replaced(":method", "CONNECT")],
])("a request with %s is reset, and the connection goes on", async (_, fields) => {
  expect(await outcomeOf(fields)).toBe(h2.PROTOCOL_ERROR);
});

test.each([
  ["nothing more", () => BASE, "-"],
  ["Host in place of the authority", () => [...without(":authority"), ["host", "localhost"]], "-"],
  ["names that objects have", () => [...BASE, ["__proto__", "a"], ["constructor", "a"]], "-"],
  ["white space around a value", () => [...BASE, ["authorization", ` Bearer ${token}\t `]], "user-1"],
  ["white space around a misleading path", () => [...BASE, ["x-forwarded-uri", " /a/../b "]], "403"],
  ["cookies in crumbs", () => [...BASE, ["cookie", "a=b"], ["cookie", `session=${token}`]], "user-1"],
  ["two credentials", () => [...BASE, ["authorization", `Bearer ${token}`], ["authorization", "Bearer a"]], "401"],
  [
    "the method CONNECT",
    () => [
      [":method", "CONNECT"],
      [":authority", "localhost:1"],
    ],
    "404",
  ],
])("a request with %s is answered", async (_, fields, outcome) => {
  expect(await outcomeOf(fields())).toBe(outcome);
});

test("a client that is still sending when its stream has ended is told to stop, and its late frames are ignored", async () => {
  const client = await h2.dialHttp2(keyward.url);
  const tooLong = h2.dataFrames(1, frame(Buffer.alloc(1), 0, 1e6), { last: false });
  await client.send(h2.request(1, "POST", rpcPath("VerifyStream"), { "content-type": "application/grpc" }), tooLong);
  await client.until(() => client.replyOn(1).reset !== undefined);
  const trailers = h2Frame(
    HEADERS,
    END_HEADERS | END_STREAM,
    1,
    h2.headerBlock({ authorization: token }, { indexed: true }),
  );
  // The ignored block has still changed the table: 62 is its entry.
  const next = h2Frame(
    HEADERS,
    END_HEADERS | END_STREAM,
    3,
    Buffer.concat([h2.headerBlock(BASE), Buffer.of(128 + 62)]),
  );
  await client.send(tooLong, h2.windowUpdate(1, 1), trailers, next);
  expect((await client.reply(3)).headers["x-auth-subject"]).toBe("user-1");
  expect([client.replyOn(1), client.goAways]).toMatchObject([{ trailers: { "grpc-status": "8" }, reset: 0 }, []]);
});

test("a request whose body is not as long as it said gets no decision", async () => {
  const client = await h2.dialHttp2(keyward.url);
  const body = field(1, token);
  const headers = { "content-type": "application/proto", "content-length": `${body.length + 9}` };
  await client.send(h2.request(1, "POST", rpcPath("Verify"), headers), h2.dataFrames(1, body));
  expect(await client.reply(1)).toEqual({ body: "", ended: false, reset: h2.PROTOCOL_ERROR });
});

test("public_listen is on Node's HTTP/2, which gives no reason with its GOAWAY", async () => {
  const reasons = [];
  for (const url of [keyward.url, keyward.publicUrl]) {
    const client = await h2.dialHttp2(url);
    await client.send(h2Frame(h2.PING, 0, 0, "short"));
    await client.until(() => client.goAways.length > 0);
    reasons.push(client.goAways[0]?.reason ?? "");
  }
  expect(reasons).toEqual(["a frame has the wrong length for its type", ""]);
  expect(await keyward.metric("keyward_http2_connection_errors_total", { code: "FRAME_SIZE_ERROR" })).toBe(1);
});
