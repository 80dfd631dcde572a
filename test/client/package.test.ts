import { cpSync, mkdirSync, readFileSync, realpathSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { ROOT } from "../../scripts/run.js";
import { tempDir } from "../support/cleanup.js";
import { runProcess } from "../support/process.js";
import { freePort } from "../support/servers.js";

/** A project that has Keyward's files and dependencies, and of its dev dependencies only Node's types. */
let project;
beforeAll(() => {
  project = realpathSync(tempDir());
  const { dependencies } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  for (const part of ["package.json", "dist/src", "dist/gen"])
    cpSync(join(ROOT, part), join(project, "node_modules/keyward", part), { recursive: true });
  for (const name of [...Object.keys(dependencies), "@types/node"]) {
    const link = join(project, "node_modules", name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(join(ROOT, "node_modules", name), link);
  }
  writeFileSync(join(project, "package.json"), '{ "type": "module" }');
});

const runScript = (script) => runProcess(process.execPath, ["--input-type=module", "--eval", script], { cwd: project });

function compile(cwd, ...args) {
  const options = "--noEmit --strict --module nodenext --target es2023 --lib es2023,esnext.disposable --types node";
  return runProcess(process.execPath, [join(ROOT, "node_modules/.bin/tsc"), ...options.split(" "), ...args], { cwd });
}

test("keyward/client loads none of the server", async () => {
  // The debugger is told of every script that is compiled, whether by import or by require.
  const { stdout, stderr } = await runScript(`
    import { Session } from "node:inspector";
    const session = new Session();
    session.connect();
    const urls = [];
    session.on("Debugger.scriptParsed", ({ params }) => urls.push(params.url));
    await import("keyward/client");
    session.post("Debugger.enable");
    console.log(JSON.stringify(urls));
  `);
  expect(stderr).toBe("");
  const files = JSON.parse(stdout).flatMap((url) => url.split("/node_modules/").slice(1).slice(-1));
  const parts = files.map((file) => /^(keyward\/dist\/\w+\/\w+|@[^/]+\/[^/]+|[^/]+)/.exec(file)[0]);
  expect([...new Set(parts)].sort()).toEqual([
    "@bufbuild/protobuf",
    "@connectrpc/connect",
    "jose",
    "keyward/dist/gen/keyward",
    "keyward/dist/src/client",
    "keyward/dist/src/request",
    "keyward/dist/src/util",
  ]);
});

test("a process lives until its calls are answered, and no longer, also while Keyward is down", async () => {
  const result = await runScript(`
    import { createClient, createKeySet } from "keyward/client";
    const options = { url: "http://127.0.0.1:${await freePort()}", timeoutMs: 200 };
    createClient(options).verify("token").then((decision) => console.log(decision.httpStatus));
    createKeySet({ ...options, issuer: "corp" }).ready().catch((error) => console.log(error.name));
  `);
  expect(result).toMatchObject({ code: 0, stdout: "503\nKeysUnavailableError\n" });
});

test("the types hold without Express and Fastify", { timeout: 180_000 }, async () => {
  cpSync(join(ROOT, "test/client/types/alone.ts"), join(project, "alone.ts"));
  // Without skipLibCheck, so that an import that cannot be resolved in our declarations is an error and not `any`.
  expect(await compile(project, "alone.ts")).toMatchObject({ stdout: "", code: 0 });
});

test("the types fit Express, Fastify, Connect and grpc-js", { timeout: 180_000 }, async () => {
  expect(await compile(ROOT, "--skipLibCheck", "test/client/types/frameworks.ts")).toMatchObject({
    stdout: "",
    code: 0,
  });
});
