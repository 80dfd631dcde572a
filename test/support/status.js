import { once } from "node:events";
import { request } from "node:http";
import { createInterface } from "node:readline";
import { defer } from "./cleanup.js";

export const HOSTILE_KID = '<img src=x onerror="document.title=1"><script>alert(1)</script>\u202e';

/** Whatever address the service listens on. */
export const loopbackUrl = ({ port }) => `http://127.0.0.1:${port}`;
export const bearer = (token) => ({ authorization: `Bearer ${token}` });

/** Not with `fetch`, which drops a Host header. Resolves when the head of the response has come. */
export async function open(url, { body, ...options } = {}) {
  const sent = request(url, { agent: false, method: body === undefined ? "GET" : "POST", ...options }).end(body);
  defer(() => sent.destroy());
  const [response] = await once(sent, "response");
  return response.on("error", () => {});
}

/** The statuses of the page, the reports and the explanation. */
export async function statusesOf(url, headers) {
  const calls = [["/"], ["/status/reports"], ["/status/explain", "token=x"]];
  const responses = await Promise.all(calls.map(([path, body]) => open(url + path, { headers, body })));
  return responses.map((response) => response.destroy().statusCode);
}

/** Follows the reports. `last` gives the newest. */
export async function follow(url, headers) {
  const response = await open(`${url}/status/reports`, { headers });
  let last;
  createInterface({ input: response })
    .on("line", (line) => {
      last = JSON.parse(line);
    })
    .on("error", () => {});
  return { response, last: () => last };
}
