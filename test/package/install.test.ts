import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { ROOT } from "../../scripts/run.js";
import { findTool } from "../../scripts/tools.js";
import { copyOfCheckout, offlineNpmEnv as env } from "../support/checkout.js";
import { tempDir } from "../support/cleanup.js";
import { jsonClient } from "../support/keyward.js";
import { runProcess, startProcess } from "../support/process.js";

async function succeed(cwd, command, ...args) {
  const { code, stdout, stderr } = await runProcess(command, args, { cwd, env, group: true });
  expect(code, `${command} ${args.join(" ")}\n${stdout}${stderr}`).toBe(0);
  return stdout;
}

const SOURCES = {
  async "npm pack"() {
    const dir = tempDir();
    // `prepare` finds nothing to do: the tests run on a fresh build.
    await succeed(ROOT, "npm", "pack", "--pack-destination", dir);
    const tarball = join(dir, readdirSync(dir)[0]);
    await succeed(ROOT, join(ROOT, "node_modules/.bin/publint"), "run", "--strict", tarball);
    return tarball;
  },
  /** A repository of the files as they are now, committed or not. */
  async "a git URL"() {
    const dir = copyOfCheckout();
    const git = (...args) =>
      succeed(
        dir,
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.com",
        "-c",
        "commit.gpgsign=false",
        ...args,
      );
    for (const args of [["init"], ["add", "."], ["commit", "-m", "Test"]]) await git(...args);
    return `git+file://${dir}`;
  },
};

const PROGRAM = `import { createClient } from "keyward/client";
import { createApiKeyRoute } from "keyward/store";

const client = createClient({ url: process.argv[2] ?? "" });
const decision = await client.verify(process.argv[3] ?? "", { scopes: { all: ["orders.read"] } });
// @ts-expect-error: were the types lost, this would pass.
export const misuse = () => client.verify("", { scope: 1 });
console.log(decision.allow && decision.principal?.subject, typeof createApiKeyRoute);
`;

describe.skipIf(!findTool("package-cache"))("installed outside the checkout", () => {
  test.each(Object.keys(SOURCES))(
    "from %s, keyward dev runs, the client imports with types, and the protos are there",
    { timeout: 400_000 },
    async (source) => {
      const app = tempDir();
      writeFileSync(join(app, "package.json"), JSON.stringify({ type: "module" }));
      await succeed(app, "npm", "install", await SOURCES[source]());
      expect(readdirSync(join(app, "node_modules/keyward/proto/keyward/v1"))).toEqual(
        readdirSync(join(ROOT, "proto/keyward/v1")),
      );
      expect(existsSync(join(app, "node_modules/typescript"))).toBe(false);

      const dev = startProcess(join(app, "node_modules/.bin/keyward"), ["dev", "--listen", "127.0.0.1:0"], {
        cwd: app,
      });
      const [, url, token] = await dev.waitFor(/(http:\S+)\/keyward\.v1.*"token":"(.*)"/);
      expect(await Promise.all(["/", "/status/main.js"].map(jsonClient(url).status))).toEqual([200, 200]);
      writeFileSync(join(app, "main.ts"), PROGRAM);
      await succeed(
        app,
        join(ROOT, "node_modules/.bin/tsc"),
        "--strict",
        "--module",
        "nodenext",
        "--target",
        "es2022",
        "--types",
        "node",
        "main.ts",
      );
      expect(await succeed(app, process.execPath, "main.js", url, token)).toBe("dev-user function\n");
      await dev.signal("SIGINT");
    },
  );
});

test.skipIf(!findTool("node-24"))("it serves on Node 24; `npm run test:node24` runs all the tests there", async () => {
  const dev = startProcess(findTool("node-24"), [join(ROOT, "bin/keyward.js"), "dev", "--listen", "127.0.0.1:0"]);
  const [, url, token] = await dev.waitFor(/(http:\S+)\/keyward\.v1.*"token":"(.*)"/);
  expect(await jsonClient(url).verdict(token)).toBe("allow");
  expect(await dev.signal("SIGINT")).toMatchObject({ code: 0, stderr: "" });
});
