// What `Call` promises, on each of the three transports.
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { readForm } from "../../../dist/src/server/http/form.js";
import { createQuota, createQuotas } from "../../../dist/src/server/limits.js";
import { createMainRoutes } from "../../../dist/src/server/listener-routes.js";
import * as h2 from "../../support/h2-frames.js";
import { startInProcess } from "../../support/in-process.js";
import { startProvider } from "../../support/provider.js";
import { field, rawExchange, rpcPath } from "../../support/wire.js";

let running, routes;
beforeAll(async () => {
  running = await startInProcess({ issuers: [(await startProvider()).issuer()] });
  routes = createMainRoutes(running.service);
});

/** Each sends a whole request in one write, and resolves to the status. */
async function overHttp1(url, path, type, body) {
  const head = `POST ${path} HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncontent-type: ${type}\r\n`;
  const request = `${head}content-length: ${body.length}\r\n\r\n${body.toString("latin1")}`;
  return (await rawExchange(Number(new URL(url).port), [request])).split(" ")[1];
}
async function overHttp2(url, path, type, body) {
  const client = await h2.dialHttp2(url);
  const data = [h2.dataFrames(1, body, { last: false }), h2.h2Frame(h2.DATA, h2.END_STREAM, 1)];
  await client.send(h2.request(1, "POST", path, { "content-type": type }), ...data);
  return (await client.reply(1)).headers[":status"];
}

describe.each([
  ["HTTP/1.1", "node", overHttp1],
  ["Node's HTTP/2", "node", overHttp2],
  ["our HTTP/2", "keyward", overHttp2],
])("over %s", (_, http2, post) => {
  test("a body for which there is no room is refused, and never decided as an empty one", async () => {
    const url = await running.serve(
      { ...routes, quotas: { ...createQuotas(), bufferedBytes: createQuota(0) } },
      { http2 },
    );
    const body = field(1, "x".repeat(post === overHttp1 || http2 === "node" ? 500 : 200_000));
    expect(await post(url, rpcPath("Verify"), "application/proto", body)).toBe("429");
  });

  test.each(["", "a=b"])("a reader that comes late gets the body %j, and its end", async (body) => {
    let form;
    async function route({ call }) {
      await sleep(20);
      form = await readForm(call, createQuota(100));
      call.reply(200, [], "");
    }
    const url = await running.serve({ ...routes, httpRoutes: [route] }, { http2 });
    expect([await post(url, "/", "text/plain", Buffer.from(body)), String(form)]).toEqual(["200", body]);
  });
});
