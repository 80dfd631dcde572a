// Real gateways with the example configs, before real backends that each read a request in their own way.
import { connect } from "node:net";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import express from "express";
import fc from "fast-check";
import { beforeAll, describe, expect, it } from "vitest";
import { findTool } from "../../../scripts/tools.js";
import { tempDir } from "../../support/cleanup.js";
import { startExampleKeyward } from "../../support/gateway.js";
import { startProcess } from "../../support/process.js";
import { startProvider } from "../../support/provider.js";
import { freePort, startHttp } from "../../support/servers.js";
import { GATEWAYS, listening, startGateway } from "./gateways.js";

const source = (name) => fileURLToPath(new URL(`backends/${name}`, import.meta.url));

async function startOnPort(command, args) {
  const port = await freePort();
  startProcess(command, args(port), { cwd: tempDir() });
  return port;
}

/** Each answers "HANDLER SUBJECT ROLES EMAIL". Its handlers are admin, public, and member for all else. */
const BACKENDS = {
  tomcat: () =>
    startOnPort("java", (port) => [
      "-XX:TieredStopAtLevel=1",
      ...["-cp", join(findTool("tomcat"), "*"), source("App.java"), String(port)],
    ]),
  php: () => startOnPort(findTool("php"), (port) => ["-q", "-S", `127.0.0.1:${port}`, source("index.php")]),
  async express() {
    const answer = (name) => (request, response) =>
      response.end([name, ...["subject", "roles", "email"].map((part) => request.get(`x-auth-${part}`))].join(" "));
    const app = express().use("/admin", answer("admin")).use("/public", answer("public")).use(answer("member"));
    return (await startHttp(app)).port;
  },
};

/** Sends the bytes as they are, which no HTTP client would. Resolves to the backend's answer, or to the status. */
function send(port, target, lines = [], body = "") {
  const head = [`${body ? "POST" : "GET"} ${target} HTTP/1.1`, "Host: shop.example", "Connection: close", ...lines];
  return new Promise((resolve) => {
    let received = "";
    const socket = connect(port, "127.0.0.1")
      .setEncoding("latin1")
      .setTimeout(20_000, () => socket.destroy());
    socket.on("error", () => {});
    socket.on("data", (text) => {
      received += text;
      // Envoy waits a second before it closes.
      const [head, ...rest] = received.split("\r\n\r\n");
      const length = Number(/^content-length: (\d+)/im.exec(head)?.[1]);
      if (rest.length > 0 && (rest.join("\r\n\r\n").length >= length || received.endsWith("\r\n0\r\n\r\n")))
        socket.destroy();
    });
    socket.on("close", () => {
      const status = Number(/^HTTP\/1\.\d (\d+)/.exec(received)?.[1]);
      resolve(status === 200 ? /^(?:admin|public|member) .*$/m.exec(received)?.[0].trimEnd() : status);
    });
    socket.write(`${head.join("\r\n")}\r\n\r\n${body}`, "latin1");
  });
}

const escaped = (letter) => `%${letter.charCodeAt(0).toString(16)}`;
const spellingOf = (word) =>
  fc
    .tuple(
      fc.nat(word.length - 1),
      fc.constantFrom(String, String, String, escaped, (letter) => letter.toUpperCase()),
    )
    .map(([at, respell]) => word.slice(0, at) + respell(word[at]) + word.slice(at + 1));
const SLASHES = ["/", "/", "/", "/", "/", "/", "//", "%2f", "%2F", "\\", "%5c", "%252f"];
const DETOURS = [
  ...["", ".", "..", "%2e", "%2e%2e", ".%2E", "%252e%252e", ";", ";x=1", "%3b", ".;", "..;", "..%3b", "x/..", "x;/..;"],
  ...["public", "public/..", "public/..;", "admin/..", "index.php", "public/index.php", "%00", "%09", "%20", "\t", "#"],
];
const ENDINGS = ["", "", "", ";x", ";", "%3bx", "%00", "%20", "%0a", ".", "#", "?", "\xa0"];

const pathTo = (word) =>
  fc
    .tuple(
      fc.constantFrom("", "", "", "", "", "", "", "", "http://shop.example"),
      fc.array(fc.tuple(fc.constantFrom(...DETOURS), fc.constantFrom(...SLASHES)), { maxLength: 2 }),
      spellingOf(word),
      fc.constantFrom(...ENDINGS),
      fc.constantFrom(...SLASHES),
      fc.constantFrom("users", "users", "", "../public/x", "..;/public/x", "x#/../../public/x", "%2e%2e/public/"),
    )
    .map(([origin, detours, ...rest]) => `${origin}/${detours.flat().join("")}${rest.join("")}`);

/** Every single detour, and a sample of their combinations. */
const PATHS = [
  ...new Set([
    ...DETOURS.map((detour) => `/${detour}/admin/users`),
    ...SLASHES.flatMap((slash) => [`/public${slash}x`, `/${slash}admin/users`]),
    ...[
      "/admin/../public/x",
      "/%70ublic/x",
      "/PUBLIC/x",
      "/%61dmin/users",
      "/public/index.phpadmin/users",
      "/index.phpadmin",
    ],
    ...fc.sample(fc.oneof(pathTo("admin"), pathTo("admin"), pathTo("public")), { numRuns: 400, seed: 9110 }),
  ]),
];

const HEADER_NAMES = fc.sample(
  fc
    .tuple(
      fc.constantFrom("X", "x"),
      fc.constantFrom(..."--__..~+*!|^' ["),
      fc.constantFrom("Auth", "AUTH", "auth"),
      fc.constantFrom(..."--__..~+*!|^' ["),
      fc.constantFrom("Subject", "ROLES", "email"),
      fc.constantFrom("", "", "", "", "", " ", "\t"),
    )
    .map((parts) => parts.join("")),
  { numRuns: 100, seed: 9110 },
);
const CHUNKED = ["Transfer-Encoding: chunked", "Trailer: X-Auth-Subject"];
/** Header lines, and a body. */
const IMPERSONATIONS = [
  ...[...new Set(["X.Auth.Subject", "X_Auth_Subject", ...HEADER_NAMES])].map((name) => [[`${name}: root`]]),
  [["X-Auth-Subject: root", "X-Auth-Subject: root"]],
  [["X-Other: 1", " X-Auth-Subject: root"]],
  [["X-Other: 1\nX-Auth-Subject: root"]],
  [["X-Other: 1\rX-Auth-Subject: root"]],
  [["Connection: X-Auth-Subject", "X-Auth-Subject: root"]],
  [["Connection: X.Auth.Subject", "X.Auth.Subject: root"]],
  [CHUNKED, "1\r\na\r\n0\r\nX-Auth-Subject: root\r\n\r\n"],
  [["Transfer-Encoding: chunked"], "1\r\na\r\n0\r\nX_Auth_Subject: root\r\n\r\n"],
];

const ORDINARY = [
  ...[
    "/",
    "/cart",
    "/cart;jsessionid=AB",
    "/cart/;jsessionid=AB",
    "/;jsessionid=AB",
    "/a%20b/caf%C3%A9",
    "/%7Euser/a+b",
  ],
  ...[
    "/.well-known/a..b",
    "/a?next=/../admin/;/x&b=%61",
    "/a,b/c=d/(e)/@f:g",
    "/100%25",
    "/prism.php.min.js",
    "/app.php?x=/admin",
  ],
];

/** The answers, by request, a few at a time. */
async function answersTo(requests, ask) {
  const answers = [];
  for (let at = 0; at < requests.length; at += 8)
    answers.push(...(await Promise.all(requests.slice(at, at + 8).map(async (one) => [one, await ask(one)]))));
  return answers;
}

let keyward;
const bearers = {};
beforeAll(async () => {
  const provider = await startProvider();
  keyward = await startExampleKeyward(provider);
  bearers.user = [`Authorization: Bearer ${await provider.key.sign()}`];
  bearers.admin = [`Authorization: Bearer ${await provider.key.sign({ roles: ["admin"], email_verified: true })}`];
});

for (const [backend, start] of Object.entries(BACKENDS)) {
  describe.skipIf(backend !== "express" && !findTool(backend))(backend, () => {
    let appPort;
    beforeAll(async () => {
      appPort = await start();
    });

    it("by itself, takes many of the spellings for the admin's path", async () => {
      await listening(appPort);
      const reached = (await answersTo(PATHS, (path) => send(appPort, path))).filter(([, answer]) =>
        /^admin/.test(answer),
      );
      expect(reached.length).toBeGreaterThan(15);
    });

    for (const gateway of GATEWAYS.filter(({ edit }) => !edit)) {
      describe.skipIf(!findTool(gateway.name))(`behind ${gateway.name}`, () => {
        let port;
        beforeAll(async () => {
          port = await startGateway(gateway, keyward.port, appPort);
        });

        it("serves ordinary requests", async () => {
          await listening(port);
          expect(await answersTo(ORDINARY, (path) => send(port, path, bearers.user))).toEqual(
            ORDINARY.map((path) => [path, "member user-1 - -"]),
          );
          expect(await send(port, "/admin/users", bearers.admin)).toBe("admin user-1 admin -");
          expect(await send(port, "/public/x;jsessionid=AB", ["X_Trace.Id: 1"])).toBe("public - - -");
          expect(await send(port, "/public/x", ["Transfer-Encoding: chunked"], "1\r\na\r\n0\r\n\r\n")).toBe(
            "public - - -",
          );
        });

        it("lets no spelling of a path take a user to the admin's handler", async () => {
          const answers = await answersTo(PATHS, (path) => send(port, path, bearers.user));
          expect(answers.filter(([, answer]) => !/^(public|member) user-1 - -$|^[345]\d\d$/.test(answer))).toEqual([]);
        });

        it("lets no spelling of a path take a guest to any handler but the public one", async () => {
          const answers = await answersTo(PATHS, (path) => send(port, path));
          expect(answers.filter(([, answer]) => !/^public - - -$|^[345]\d\d$/.test(answer))).toEqual([]);
        });

        it.each(["X-Original-URL", "X-Rewrite-URL", "X_Original_URL", "X.Rewrite.URL"])(
          "lets %s not take a guest elsewhere",
          async (name) => {
            for (const value of ["/admin/users", "", "http://shop.example", "http://h?/public/x"])
              expect([403, "public - - -"]).toContain(await send(port, "/public/x", [`${name}: ${value}`]));
          },
        );

        it.each([
          ["a guest", () => [], "public - - -"],
          ["a user", () => bearers.user, "public user-1 - -"],
        ])("lets no spelling of a header change who %s is", async (_, own, truth) => {
          const answers = await answersTo(IMPERSONATIONS, ([lines, body]) =>
            send(port, "/public/x", [...own(), ...lines], body),
          );
          expect(answers.filter(([, answer]) => answer !== truth && !(answer >= 400))).toEqual([]);
        });
      });
    }
  });
}
