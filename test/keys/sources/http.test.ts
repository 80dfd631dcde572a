import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from "node:zlib";
import { beforeAll, describe, expect, test } from "vitest";
import { createSource } from "../../../dist/src/keys/sources/create-source.js";
import { proxyFor } from "../../../dist/src/keys/sources/proxy.js";
import { refuseReferral } from "../../../dist/src/keys/sources/url-policy.js";
import { createAuthority } from "../../support/certificates.js";
import { defer, tempDir } from "../../support/cleanup.js";
import { createTestClock } from "../../support/clock.js";
import { inspectConfig } from "../../support/inspected.js";
import { runCli, writeConfig } from "../../support/keyward.js";
import { failWith, startProvider } from "../../support/provider.js";
import { startHttp } from "../../support/servers.js";
import { createKey, ISSUER } from "../../support/tokens.js";

const key = createKey({ kid: "k1" });
const json = JSON.stringify({ keys: [key.jwk] });
const MIB = 1024 * 1024;
const NO_PROXY = { httpProxy: "", httpsProxy: "", noProxy: "" };
const answer =
  (body, headers, status = 200) =>
  (_request, response) =>
    response.writeHead(status, headers).end(body);

let authority;
let tls;
beforeAll(() => {
  authority = createAuthority();
  tls = authority.issue();
});

/** Resolves to a function that fetches once, and gives the kids or the error's message. */
async function open(config, { clock = createTestClock(), proxy } = {}) {
  const refresh = { intervalMs: 900_000, timeoutMs: 3000 };
  const source = await createSource(
    { kind: "url", issuers: [ISSUER], ...config },
    { refresh, proxy: { ...NO_PROXY, ...proxy }, clock },
  );
  const raw = (signal = AbortSignal.timeout(20_000)) => source.fetch({ signal });
  const kids = (signal) =>
    raw(signal).then(
      ({ keys }) => keys.map(({ kid }) => kid).join(),
      ({ message }) => message,
    );
  return Object.assign(kids, { raw });
}

const fetchOnce = async (config, options) => (await open(config, options))();
const fetchFrom = async (handler) => fetchOnce({ url: (await startHttp(handler)).url });

/** Takes connections, and leaves them to `onSocket`. */
async function startTcp(onSocket, port = 0) {
  const server = createServer((socket) => {
    defer(() => socket.destroy());
    onSocket(socket.on("error", () => {}));
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  defer(() => void server.close());
  return { server, host: `127.0.0.1:${server.address().port}` };
}

describe("an honest server may answer", () => {
  const latin1 = Buffer.from(JSON.stringify({ keys: [{ ...key.jwk, name: "clé" }] }), "latin1");
  test.each([
    ["with any content type", answer(json, { "content-type": "text/html" })],
    ["with a byte-order mark", answer(`\ufeff${json}`)],
    ["in the Latin-1 that it declares", answer(latin1, { "content-type": "application/json;charset=ISO-8859-1" })],
    ["in gzip", answer(gzipSync(json), { "content-encoding": "GZIP" })],
    ["in gzip without saying so", answer(gzipSync(json))],
    ["plain while saying gzip", answer(json, { "content-encoding": "gzip" })],
    ["in Brotli over gzip", answer(brotliCompressSync(gzipSync(json)), { "content-encoding": "gzip, br" })],
    ["in deflate", answer(deflateSync(json), { "content-encoding": "deflate" })],
    ["in raw deflate", answer(deflateRawSync(json), { "content-encoding": "deflate" })],
    ["with a charset as its encoding", answer(json, { "content-encoding": "UTF-8" })],
    ["with 30 KB of headers", answer(json, { "set-cookie": Array(10).fill("a=".padEnd(3000, "b")) })],
    ["203", answer(json, {}, 203)],
    [
      "after early hints",
      (_request, response) => response.writeEarlyHints({ link: "</a>; rel=preload" }, () => response.end(json)),
    ],
    ["in HTTP/1.0, ended by closing", (request) => request.socket.end(`HTTP/1.0 200 OK\r\n\r\n${json}`)],
    ["with exactly 1 MiB", answer(json.padEnd(MIB))],
  ])("%s", async (_, handler) => expect(await fetchFrom(handler)).toBe("k1"));
});

describe("an answer is refused", () => {
  const bomb = Buffer.alloc(16 * MIB, " ");
  const many = (count) => JSON.stringify({ keys: Array.from({ length: count }, (_, kid) => ({ ...key.jwk, kid })) });
  test.each([
    ["past 1 MiB", answer(json.padEnd(MIB + 1)), "larger than 1 MiB"],
    ["as a gzip bomb", answer(gzipSync(bomb), { "content-encoding": "gzip" }), "larger than 1 MiB"],
    ["as a bomb in a bomb", answer(gzipSync(gzipSync(bomb))), "larger than 1 MiB"],
    [
      "as a Brotli bomb",
      answer(brotliCompressSync(bomb.subarray(0, 2 * MIB)), { "content-encoding": "br" }),
      "larger than 1 MiB",
    ],
    ["with damaged compression", answer(gzipSync(json).subarray(0, 40)), "compression is damaged"],
    ["with 1,001 keys", answer(many(1001)), "more than 1000 keys"],
    [
      "when cut short",
      (request) => request.socket.end(`HTTP/1.1 200 OK\r\ncontent-length: 999\r\n\r\n${json}`),
      "UND_ERR",
    ],
    ["as a 304 to no condition", failWith(304), "HTTP 304"],
    ["as an error with keys in it", answer(json, {}, 500), "HTTP 500"],
  ])("%s", async (_, handler, words) => expect(await fetchFrom(handler)).toContain(words));

  test("but not with 1,000 keys", async () =>
    expect((await fetchFrom(answer(many(1000)))).split(",")).toHaveLength(1000));

  test("long before the end of a gigabyte", async () => {
    let sent = 0;
    const result = await fetchFrom((_request, response) => {
      const more = () => sent++ < 1024 && response.write(bomb.subarray(0, MIB));
      response.on("drain", more);
      more();
    });
    expect([result, sent < 64]).toEqual(["the answer is larger than 1 MiB", true]);
  });
});

describe("requests", () => {
  test("name Keyward, accept both JSON types, and keep query strings", async () => {
    const provider = await startProvider({ keys: [key] });
    provider.jwksUrl += "?appid=a%2Fb&p=B2C_1";
    expect(await fetchOnce({ kind: "discovery", url: `${provider.discoveryUrl}?p=B2C_1` })).toBe("k1");
    expect(provider.requests.map(({ url }) => url)).toEqual([
      "/.well-known/openid-configuration?p=B2C_1",
      "/jwks?appid=a%2Fb&p=B2C_1",
    ]);
    for (const { headers } of provider.requests) {
      expect(headers).toMatchObject({
        "user-agent": expect.stringMatching(/^keyward\/\d/),
        accept: expect.stringMatching(/\/json.*jwk-set\+json/),
      });
    }
  });

  test("send the ETag of the last good answer, never of junk", async () => {
    const provider = await startProvider({ keys: [key] });
    const fetch = await open({ url: provider.jwksUrl });
    expect([await fetch(), await fetch()]).toEqual(["k1", "k1"]);
    provider.behave = answer("junk", { etag: '"junk"' });
    expect(await fetch()).toContain("neither JSON nor PEM");
    provider.behave = undefined;
    expect(await fetch()).toBe("k1");
    const [none, ...sent] = provider.requests.map(({ headers }) => headers["if-none-match"]);
    expect([none, sent]).toEqual([undefined, Array(3).fill(expect.stringMatching(/^"[\da-f]{64}"$/))]);
  });

  test.each([
    [{ "cache-control": "public, Max-Age=300, must-revalidate" }, 300_000],
    [{ "cache-control": ["public", "s-maxage=5, max-age=300"], age: "100" }, 200_000],
    [{ "cache-control": "no-store" }, undefined],
  ])("read the freshness in %j", async (headers, maxAgeMs) => {
    const fetch = await open({ url: (await startHttp(answer(json, headers))).url });
    expect((await fetch.raw()).maxAgeMs).toBe(maxAgeMs);
  });

  test.each(["120", new Date(createTestClock().now() + 120_000).toUTCString()])(
    "heed Retry-After: %s",
    async (value) => {
      const fetch = await open({ url: (await startHttp(failWith(429, { "retry-after": value }))).url });
      await expect(fetch.raw()).rejects.toMatchObject({ details: { refused: true, retryAfterMs: 120_000 } });
    },
  );
});

describe("redirects", () => {
  test.each([
    [3, "k1"],
    [4, "redirects more than 3 times"],
  ])("%i in a row", async (count, result) => {
    const statuses = [301, 302, 307, 308].slice(0, count);
    const hop = (_request, response) =>
      statuses.length > 0 ? response.writeHead(statuses.pop(), { location: "next" }).end() : response.end(json);
    expect(await fetchFrom(hop)).toContain(result);
  });

  test.each(["ftp://", "http://user:secret@"])("are not followed to %s", async (start) => {
    const target = await startProvider();
    expect(await fetchFrom(failWith(302, { location: `${start}127.0.0.1:${target.port}/jwks` }))).toContain(
      "refused URL",
    );
    expect(target.requests).toEqual([]);
  });

  test("lead neither to plain http, nor from outside to loopback", () => {
    const from = new URL("https://issuer.example/jwks");
    expect(refuseReferral("http://issuer.example/jwks", from, false)).toContain("must be https");
    for (const host of ["localhost", "a.localhost.", "127.1", "0.0.0.0", "[::]", "[::ffff:127.0.0.1]"]) {
      expect(refuseReferral(`https://${host}/jwks`, from, true)).toContain("loopback");
    }
    expect(refuseReferral("https://cdn.example/jwks", from, false)).toBeUndefined();
  });

  test("do not take the bearer token to another origin, and it is read anew", async () => {
    const [first, second] = await Promise.all([startProvider(), startProvider({ keys: [key] })]);
    first.behave = failWith(302, { location: second.jwksUrl });
    const bearerTokenFile = join(tempDir(), "token");
    const fetch = await open({ url: first.jwksUrl, bearerTokenFile });
    for (const content of ["one\n", Buffer.from("\ufefftwo\r\n", "utf16le")]) {
      writeFileSync(bearerTokenFile, content);
      expect(await fetch()).toBe("k1");
    }
    const sent = [first, second].map(({ requests }) => requests.map(({ headers }) => headers.authorization));
    expect(sent).toEqual([
      ["Bearer one", "Bearer two"],
      [undefined, undefined],
    ]);
  });
});

describe("TLS", () => {
  test("needs a trusted certificate, whatever Node is told", async () => {
    const provider = await startProvider({ tls });
    const file = writeConfig({ issuers: [provider.issuer()] });
    const { code, stdout } = await runCli(["check", "-c", file], { env: { NODE_TLS_REJECT_UNAUTHORIZED: "0" } });
    expect([code, provider.requests]).toEqual([1, []]);
    expect(stdout).toContain("set keys.ca_file");
  });

  test("needs the right name, and version 1.2", async () => {
    const old = { ...tls, minVersion: "TLSv1", maxVersion: "TLSv1.1", ciphers: "DEFAULT@SECLEVEL=0" };
    for (const [options, words] of [
      [authority.issue("DNS:other.example"), "ALTNAME"],
      [old, /PROTOCOL|EPROTO/],
    ]) {
      const provider = await startProvider({ tls: options });
      expect(await fetchOnce({ url: provider.jwksUrl, caFile: authority.caFile })).toMatch(words);
    }
  });

  test("takes a private CA and a client certificate, as Windows saves them", async () => {
    const provider = await startProvider({ keys: [key], tls: { ...tls, ca: authority.ca, requestCert: true } });
    const dir = tempDir();
    const client = authority.issue();
    const files = { ca_file: authority.ca, client_cert: client.cert, client_key: client.key };
    for (const [name, pem] of Object.entries(files)) {
      writeFileSync(join(dir, name), `\ufeff  ${String(pem).replaceAll("\n", " \r\n  ")}`, "utf16le");
    }
    const check = async (...names) => {
      const keys = { url: provider.jwksUrl, ...Object.fromEntries(names.map((name) => [name, name])) };
      return (await inspectConfig({ issuers: [provider.issuer({ keys })] }, { dir })).first.ok;
    };
    expect([await check("ca_file"), await check(...Object.keys(files))]).toEqual([false, true]);
  });
});

describe("discovery", () => {
  const TEMPLATE = "https://login.example/{tenantid}/v2.0";
  test.each([
    [ISSUER, ["issuer.example", ISSUER], "k1"],
    [TEMPLATE, ["https://login.example/t1/v2.0"], "k1"],
    ["https://login.example/t1/v2.0", [TEMPLATE], "k1"],
    [TEMPLATE, ["https://other.example/t1/v2.0"], "does not list"],
    [ISSUER, ["issuer.example"], "does not list"],
    [`${ISSUER}/`, [ISSUER], "differs by a trailing slash"],
    [undefined, [ISSUER], "no issuer"],
  ])("a document for %s, with the issuers %j", async (issuer, issuers, result) => {
    const { url } = await startHttp((request, response) =>
      response.end(request.url === "/keys" ? json : JSON.stringify({ issuer, jwks_uri: "/keys" })),
    );
    expect(await fetchOnce({ kind: "discovery", url, issuers })).toContain(result);
  });

  test.each([
    [json, "this is a key set"],
    ["<!doctype html>", "HTML"],
    [JSON.stringify({ issuer: ISSUER, jwks_uri: "" }), "no jwks_uri"],
    [JSON.stringify({ issuer: ISSUER, jwks_uri: "data:,{}" }), "jwks_uri must be an https URL"],
  ])("a wrong document is named (%#)", async (body, words) => {
    expect(await fetchOnce({ kind: "discovery", url: (await startHttp(answer(body))).url })).toContain(words);
  });

  test("is cached, and follows keys that move", async () => {
    const [provider, moved] = await Promise.all([startProvider(), startProvider({ keys: [key] })]);
    const fetch = await open({ kind: "discovery", url: provider.discoveryUrl });
    await fetch();
    provider.jwksUrl = moved.jwksUrl;
    provider.behave = (request, response, normally) =>
      request.url === "/jwks" ? failWith(404)(request, response) : normally();
    expect([await fetch(), await fetch()]).toEqual([expect.stringContaining("HTTP 404"), "k1"]);
  });

  test.each(["fails", "hangs before the handshake"])("the last good document serves while it %s", async (failure) => {
    const clock = createTestClock();
    const provider = await startProvider({ keys: [key] });
    const discovery = await startHttp(answer(JSON.stringify({ issuer: ISSUER, jwks_uri: provider.jwksUrl })), { tls });
    const fetch = await open({ kind: "discovery", url: discovery.url, caFile: authority.caFile }, { clock });
    expect(await fetch()).toBe("k1");
    discovery.close();
    const { server } = await startTcp((socket) => failure === "fails" && socket.destroy(), discovery.port);
    await clock.advance(900_000);
    const result = fetch(AbortSignal.timeout(8000));
    await once(server, "connection");
    await clock.advance(1000);
    expect(await result).toBe("k1");
  });
});

describe("a proxy", () => {
  /** Whatever it is asked for, it connects only to the provider. */
  async function startProxy(provider) {
    const asked = [];
    const { server, url } = await startHttp((request, response) => {
      asked.push(`GET ${request.url}`);
      response.end(json);
    });
    server.on("connect", (request, socket) => {
      asked.push(`CONNECT ${request.url}`);
      if (request.headers["proxy-authorization"] !== `Basic ${btoa("user:p@ss")}`)
        return socket.end("HTTP/1.1 407 No\r\n\r\n");
      const upstream = connect(provider.port, "127.0.0.1");
      socket.write("HTTP/1.1 200 OK\r\n\r\n");
      for (const [from, to] of [
        [socket, upstream],
        [upstream, socket],
      ])
        from.on("error", () => to.destroy()).pipe(to);
    });
    return { asked, url: url.replace("//", "//user:p%40ss@") };
  }

  test("is used by HTTPS_PROXY, unless NO_PROXY says otherwise, and TLS is verified through it", async () => {
    const provider = await startProvider({ tls });
    const proxy = await startProxy(provider);
    const check = async (env, keys = { ca_file: authority.caFile }) =>
      (await inspectConfig({ issuers: [provider.issuer({ keys: { url: provider.jwksUrl, ...keys } })] }, { env })).first
        .error;
    expect(await check({ HTTPS_PROXY: proxy.url, NO_PROXY: "a.example, 127.0.0.0/8" })).toBe("");
    expect(proxy.asked).toEqual([]);
    expect(await check({ HTTPS_PROXY: proxy.url })).toBe("");
    expect(await check({ https_proxy: proxy.url.replace("http://", "") })).toBe("");
    expect(proxy.asked).toEqual(Array(2).fill(`CONNECT 127.0.0.1:${provider.port}`));
    expect(await check({ HTTPS_PROXY: proxy.url }, {})).toMatch(/UNABLE_TO/);
    expect(await check({ HTTPS_PROXY: proxy.url.replace("p%40ss", "wrong") })).toBe(
      `127.0.0.1:${provider.port} through the proxy: the proxy answered HTTP 407`,
    );
  });

  test("forwards plain http without a tunnel", async () => {
    const provider = await startProvider();
    const proxy = await startProxy(provider);
    // The provider's own address, in a spelling that is not exempt.
    const url = `http://[::ffff:7f00:1]:${provider.port}/jwks`;
    expect(await fetchOnce({ url, allowHttp: true }, { proxy: { httpProxy: proxy.url } })).toBe("k1");
    expect(proxy.asked).toEqual([`GET ${url}`]);
  });

  test("that hangs is left when the time is up", async () => {
    const [provider, { server, host }] = await Promise.all([startProvider({ tls }), startTcp(() => {})]);
    const abort = new AbortController();
    server.on("connection", () => abort.abort());
    const fetch = await open({ url: provider.jwksUrl }, { proxy: { httpsProxy: `http://${host}` } });
    expect(await fetch(abort.signal)).toContain("through the proxy: timed out");
  });

  test.each([
    ["https://id.corp.example", "", "secure"],
    ["http://id.corp.example", "", "plain"],
    ["http://127.0.0.1:1", "", ""],
    ["https://id.corp.example", "*", ""],
    ["https://id.corp.example", "a.example CORP.example", ""],
    ["https://corp.example", ".corp.example", ""],
    ["https://id.corp.example", "*.corp.example:443", ""],
    ["https://id.corp.example", "corp.example:8443", "secure"],
    ["https://notcorp.example", "corp.example", "secure"],
    ["https://192.0.2.7", "192.0.2.0/24", ""],
    ["https://192.0.2.7", "198.51.100.0/24,2.7,192.0.2.0/99,192.0.2.0/", "secure"],
    ["https://[2001:db8::1]", "2001:db8::1", ""],
    ["https://[2001:db8::1]:8443", "[2001:db8::1]:8443", ""],
    ["https://[2001:db8::1]", "2001:db8::/32", ""],
  ])("for %s with NO_PROXY=%s is %j", (url, noProxy, chosen) => {
    expect(proxyFor(new URL(url), { httpProxy: "plain", httpsProxy: "secure", noProxy })).toBe(chosen);
  });
});
