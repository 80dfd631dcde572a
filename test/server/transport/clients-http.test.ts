import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { findTool } from "../../../scripts/tools.js";
import { openPage } from "../../support/browser.js";
import { tempDir } from "../../support/cleanup.js";
import { ask, bearer } from "../../support/gateway.js";
import { runProcess, startProcess } from "../../support/process.js";
import { frame, rpcPath, unframe } from "../../support/wire.js";
import { envoyExtAuthz } from "./clients/proxies.js";
import { AGING, ALLOWED, DENIED, expectBatch, expectNoLoss, startServers, watchWaits } from "./clients/servers.js";
import { startTap } from "./clients/tap.js";

let servers, authority, tokens, batch, oversize;
beforeAll(async () => {
  if (!findTool("openssl")) return;
  const configs = { plain: {}, secure: { secure: true }, aging: AGING, secureAging: { secure: true, ...AGING } };
  ({ servers, authority, tokens, batch, oversize } = await startServers(configs));
});
const lacks = (tool) => !findTool(tool) || !findTool("openssl");

describe.skipIf(lacks("envoy"))("Envoy's ext_authz", () => {
  let plain, hasty, aging, idle, busy;
  beforeAll(async () => {
    const taps = await Promise.all(
      ["plain", "plain", "aging", "plain", "plain"].map((name) => startTap(servers[name])),
    );
    const ports = await envoyExtAuthz(taps, authority, (tap) => (tap === taps[1] ? "0.2s" : "50s"));
    [plain, hasty, aging, idle, busy] = taps.map((tap, at) => ({ tap, port: ports[at] }));
  });
  async function check({ port }, token, body) {
    const { status, headers } = await ask(port, "/", { method: "POST", headers: bearer(token), body });
    return status === 200 && headers.subject === "user-1" ? "allow" : status;
  }
  /** Resolves, when Keyward has a call that waits, to a function that makes the end user hang up. */
  async function hang({ port }) {
    const [waited, abort] = [await watchWaits(servers.plain), new AbortController()];
    fetch(`http://127.0.0.1:${port}`, { headers: bearer(tokens.waiting), signal: abort.signal }).catch(() => {});
    await expect.poll(waited).toBe(true);
    return () => abort.abort();
  }

  test("gets an allow and a denial", async () => {
    expect(await check(plain, tokens.good)).toBe("allow");
    expect(await ask(plain.port, "/", { headers: bearer(tokens.forged) })).toMatchObject({
      status: 401,
      headers: { "www-authenticate": expect.stringContaining("invalid_token") },
    });
  });

  test("sends a body of megabytes, and fails closed when it is too large", async () => {
    expect(await check(plain, tokens.good, Buffer.alloc(3_000_000))).toBe("allow");
    expect(await check(plain, tokens.good, Buffer.alloc(5_000_000))).toBe(503);
    expect([await check(plain, tokens.good), plain.tap.connections.length]).toEqual(["allow", 1]);
  });

  test("fails closed at its timeout, and keeps the connection", async () => {
    const waited = await watchWaits(servers.plain);
    // On a busy machine, the time can be up before any call has arrived.
    for (let tries = 0; tries < 20 && !(await waited()); tries++) expect(await check(hasty, tokens.waiting)).toBe(503);
    await expect.poll(() => check(hasty, tokens.good)).toBe("allow");
    expect([await waited(), hasty.tap.connections.length]).toEqual([true, 1]);
  });

  test("keeps connections alive with pings, idle or in a call, and after cancelling that", async () => {
    expect(await check(idle, tokens.good)).toBe("allow");
    const hangUp = await hang(busy);
    for (const { tap } of [idle, busy]) await expect.poll(tap.keepAlives).toBeGreaterThanOrEqual(2);
    hangUp();
    await expect
      .poll(() => busy.tap.connections[0])
      .toContainEqual(expect.objectContaining({ from: "client", type: "RST_STREAM" }));
    for (const line of [idle, busy])
      expect([await check(line, tokens.good), line.tap.connections.length]).toEqual(["allow", 1]);
  });

  test("loses no call to GOAWAY", () => expectNoLoss(aging.tap, () => check(aging, tokens.good)));
});

describe.skipIf(lacks("curl"))("curl", () => {
  /** The arguments for one call. Its HTTP version and status go to the standard error, so `body` may be binary. */
  function transfer(url, body, type = "application/json") {
    const file = join(tempDir(), "body");
    writeFileSync(file, Buffer.isBuffer(body) ? body : JSON.stringify(body));
    const protocol = url.startsWith("https:") ? ["--cacert", authority.caFile] : ["--http2-prior-knowledge"];
    const report = ["--no-progress-meter", "--write-out", "%{stderr}HTTP/%{http_version} %{response_code}\n"];
    return [...protocol, ...report, "--header", `content-type: ${type}`, "--data-binary", `@${file}`, url];
  }
  const curl = (...args) => runProcess(findTool("curl"), ["--disable", ...args]);

  describe.each([
    ["with prior knowledge", "plain"],
    ["over TLS", "secure"],
  ])("%s", (_, name) => {
    async function call(method, body, ...args) {
      const { stdout, stderr } = await curl(...args, ...transfer(servers[name].url + rpcPath(method), body));
      return [stderr.trim(), stdout && JSON.parse(stdout)];
    }

    test("gets an allow and a denial", async () => {
      expect(await call("Verify", { token: tokens.good })).toMatchObject(["HTTP/2 200", ALLOWED]);
      expect(await call("Verify", { token: tokens.forged })).toMatchObject(["HTTP/2 200", DENIED]);
    });

    test("sends and receives megabytes, and is told when a message is too large", async () => {
      const [status, { responses }] = await call("VerifyBatch", { requests: batch });
      expect(status).toBe("HTTP/2 200");
      expectBatch(responses, batch);
      expect(await call("VerifyBatch", { requests: oversize })).toMatchObject([
        "HTTP/2 429",
        { code: "resource_exhausted" },
      ]);
    });

    test("is told when its deadline has passed", async () => {
      const reply = await call("Verify", { token: tokens.waiting }, "--header", "connect-timeout-ms: 100");
      expect(reply).toMatchObject(["HTTP/2 504", { code: "deadline_exceeded" }]);
    });

    const streamOf = (...requests) => {
      const body = Buffer.concat(requests.map((request) => frame(Buffer.from(JSON.stringify(request)))));
      return transfer(servers[name].url + rpcPath("VerifyStream"), body, "application/connect+json");
    };

    test("gets a stream's answers, and frees a stream by going away", async () => {
      const output = join(tempDir(), "replies");
      await curl("--output", output, ...streamOf({ token: tokens.good }));
      expect(unframe(readFileSync(output)).map((message) => JSON.parse(message))).toEqual([
        expect.objectContaining({ allow: true }),
        {},
      ]);
      const streams = () => servers[name].metric("keyward_streams");
      const waiting = startProcess(findTool("curl"), ["--disable", ...streamOf({ token: tokens.waiting })]);
      await expect.poll(streams).toBe(1);
      await waiting.signal("SIGKILL");
      await expect.poll(streams).toBe(0);
    });
  });

  test("loses no call to GOAWAY", async () => {
    const tap = await startTap(servers.secureAging);
    const calls = 1000;
    const args = transfer(`${tap.url}${rpcPath("Verify")}?[1-${calls}]`, { token: tokens.good });
    // A run ends after its calls, which on a fast machine may be before its connection has been replaced.
    let replaced = 0;
    for (let runs = 0; runs < 30 && replaced < 3; runs++) {
      const before = tap.connections.length;
      const { stdout, stderr } = await curl("--parallel", "--parallel-max", "8", ...args);
      expect(stderr).toBe("HTTP/2 200\n".repeat(calls));
      expect(stdout.match(/"allow":true/g)).toHaveLength(calls);
      replaced += tap.connections.length - before - 1;
    }
    expect(replaced).toBeGreaterThanOrEqual(3);
  });
});

describe.skipIf(lacks("chromium"))("Chromium", () => {
  let page, tap;
  beforeAll(async () => {
    [page, tap] = await Promise.all([openPage({ ignoreHTTPSErrors: true }), startTap(servers.secure)]);
    await page.goto(tap.url);
  });
  /** Resolves to the reply's JSON, or the name of the error. `abortCall()` in the page aborts the latest. */
  const call = (method, body, headers) =>
    page
      .evaluate(
        ([path, body, headers]) => {
          const abort = new AbortController();
          globalThis.abortCall = () => abort.abort();
          const init = { method: "POST", body, headers: { "content-type": "application/json", ...headers } };
          return fetch(path, { ...init, signal: abort.signal })
            .then((response) => response.text())
            .catch((error) => JSON.stringify(`${error}`));
        },
        [rpcPath(method), JSON.stringify(body), headers],
      )
      .then(JSON.parse);
  const protocols = () =>
    page.evaluate(() => [...new Set(performance.getEntries().flatMap((entry) => entry.nextHopProtocol || []))]);

  test("gets an allow and a denial, which the status page's stream of reports then shows", async () => {
    await page.locator(".issuer").waitFor();
    const rows = () => page.locator(".counts tbody tr").allTextContents();
    expect(await call("Verify", { token: tokens.good })).toMatchObject(ALLOWED);
    expect(await call("Verify", { token: tokens.forged })).toMatchObject(DENIED);
    expect(await call("Verify", { token: "nonsense" })).toMatchObject({ reason: "token_malformed" });
    await expect.poll(rows).toContain("token_malformeddenied11");
    expect(await protocols()).toEqual(["h2"]);
  });

  test("sends and receives megabytes, and is told when a message is too large", async () => {
    expectBatch((await call("VerifyBatch", { requests: batch })).responses, batch);
    expect(await call("VerifyBatch", { requests: oversize })).toMatchObject({ code: "resource_exhausted" });
  });

  test("keeps its connection through a deadline, an aborted call and an aborted stream", async () => {
    const connections = tap.connections.length;
    const late = await call("Verify", { token: tokens.waiting }, { "connect-timeout-ms": "100" });
    expect(late).toMatchObject({ code: "deadline_exceeded" });

    const waited = await watchWaits(servers.secure);
    const aborted = call("Verify", { token: tokens.waiting });
    await expect.poll(waited).toBe(true);
    await page.evaluate("abortCall()");
    expect(await aborted).toMatch(/^AbortError/);

    // The page itself is the other subscriber.
    const subscribers = () => servers.secure.metric("keyward_subscribers");
    const reports = await page.evaluateHandle(() => fetch("/status/reports"));
    await expect.poll(subscribers).toBe(2);
    await reports.evaluate(({ body }) => body.cancel());
    await expect.poll(subscribers).toBe(1);

    expect(await call("Verify", { token: tokens.good })).toMatchObject(ALLOWED);
    expect(tap.connections).toHaveLength(connections);
  });

  test("loses no call to GOAWAY", async () => {
    const aging = await startTap(servers.secureAging);
    await page.goto(`${aging.url}/healthz`);
    async function verify() {
      const reply = await call("Verify", { token: tokens.good });
      if (reply === "TypeError: Failed to fetch") return "unsent";
      return reply.allow ? "allow" : reply;
    }
    // Chromium also opens connections that it never uses.
    const [devTools, used, errors] = [await page.context().newCDPSession(page), new Set(), []];
    devTools.on("Network.responseReceived", ({ response }) => used.add(response.connectionId));
    devTools.on("Network.loadingFailed", ({ errorText }) => errors.push(errorText));
    await devTools.send("Network.enable");
    const decisions = () => servers.secureAging.metric("keyward_decisions_total");
    const before = await decisions();
    const allowed = await expectNoLoss(aging, verify, { replaced: () => used.size - 1 });
    // This is its error when a GOAWAY comes between choosing a connection and opening the stream. A reset, a refusal
    // and a closed connection have others.
    expect(errors.filter((error) => error !== "net::ERR_FAILED")).toEqual([]);
    expect((await decisions()) - before).toBe(allowed);
    expect(await protocols()).toEqual(["h2"]);
  });
});
