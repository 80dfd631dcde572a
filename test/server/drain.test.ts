import { once } from "node:events";
import { connect } from "node:net";
import { status } from "@grpc/grpc-js";
import { expect, test } from "vitest";
import { ARRIVAL_TIMEOUT_MS } from "../../dist/src/server/limits.js";
import { defer } from "../support/cleanup.js";
import { PATIENT } from "../support/fleet.js";
import { collect, grpcClient, watchKeys } from "../support/grpc.js";
import { endSleep, holdTimers } from "../support/held-timers.js";
import { runCli, startKeyward, writeConfig } from "../support/keyward.js";
import { startProvider } from "../support/provider.js";
import { createKey } from "../support/tokens.js";
import { openCall, openHttp2, ping, rawExchange, rpcPath } from "../support/wire.js";

// The timeout for a request to arrive is held throughout, so that only the drain can cut a client that stalls.

test.each([1, 2])(
  "SIGTERM drains %d workers: not ready, GOAWAY, streams ended, calls in flight answered",
  async (workers) => {
    const provider = await startProvider();
    const keyward = await startKeyward(
      {
        workers,
        shutdown: { timeout: "50s" },
        issuers: [provider.issuer({ refresh: { timeout: "50s", unknown_kid_wait: "50s" } })],
      },
      holdTimers({ timeoutMs: ARRIVAL_TIMEOUT_MS }),
    );
    await expect.poll(() => keyward.status("/readyz")).toBe(200);
    // Connections are accepted in order, so the answers on later ones show that the server has this one.
    const silent = connect(keyward.port, "127.0.0.1").on("error", () => {});
    defer(() => silent.destroy());
    const silentCut = new Promise((resolve) => silent.on("close", resolve));
    await once(silent, "connect");
    const watch = watchKeys(keyward.address);
    const idle = openHttp2(keyward.url);
    await once(idle, "remoteSettings");
    const goaway = once(idle, "goaway");
    await expect.poll(() => watch.messages.length).toBe(1);

    // Calls that wait for a new key, which comes only when the drain is under way.
    const [next, held] = [createKey(), []];
    provider.keys = [next];
    provider.behave = (_request, _response, answer) => held.push(answer);
    const token = await next.sign();
    const client = grpcClient(keyward.address);
    const stream = collect(client.VerifyStream());
    stream.stream.write({ token, id: "waiting" });
    const inFlight = [client.call("Verify", { token }), keyward.verify(token)];
    await expect.poll(() => keyward.metric("keyward_kid_misses_total")).toBe(3);

    const exited = keyward.stop();
    expect((await goaway)[0]).toBe(0);
    expect((await watch.ended).code).toBe(status.UNAVAILABLE);
    await expect
      .poll(() => rawExchange(keyward.port, ["GET /readyz HTTP/1.0\r\n\r\n"]))
      .toMatch(/^HTTP\/1.1 503.*shutting down/s);
    await expect.poll(() => held.length).toBe(1);
    await silentCut;
    held[0]();
    expect((await Promise.all(inFlight)).map(({ allow }) => allow)).toEqual([true, true]);
    expect((await stream.ended).code).toBe(status.UNAVAILABLE);
    expect(stream.messages).toMatchObject([{ id: "waiting", allow: true }]);
    expect(await exited).toMatchObject({ code: 0, stderr: "" });
  },
);

test("during shutdown.delay it is not ready but serves, and a call that never ends is cut at shutdown.timeout", async () => {
  const provider = await startProvider();
  const keyward = await startKeyward(
    { shutdown: { delay: "3s", timeout: "200ms" }, issuers: [provider.issuer({ refresh: PATIENT })] },
    holdTimers({ sleepMs: 3000, timeoutMs: ARRIVAL_TIMEOUT_MS }),
  );
  await expect.poll(() => keyward.status("/readyz")).toBe(200);
  const session = openHttp2(keyward.url);
  const stalled = openCall(session, rpcPath("Verify"));
  // The first PING may overtake the call's headers.
  await ping(session);
  await ping(session);
  const exited = keyward.stop();
  await keyward.waitFor(/"event":"sleep_held"/);
  await expect.poll(() => keyward.status("/readyz")).toBe(503);
  expect((await grpcClient(keyward.address).call("Verify", { token: await provider.key.sign() })).allow).toBe(true);
  endSleep(keyward);
  expect((await exited).code).toBe(0);
  expect((await stalled.reply).status).toBeUndefined();
});

test.each([1, 2])("with %d workers, a port that is taken gives a clear error", async (workers) => {
  const provider = await startProvider();
  const file = writeConfig({ workers, listen: `127.0.0.1:${provider.port}`, issuers: [provider.issuer()] });
  expect(await runCli(["serve", "--config", file])).toMatchObject({
    code: 1,
    stderr: `keyward: cannot listen on 127.0.0.1:${provider.port}: the port is in use\n`,
  });
});
