import { dirname, join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { findTool, toolEnv } from "../../scripts/tools.js";
import { tempDir } from "../support/cleanup.js";
import { outcomeOf, ROW_NAMES, startDecisionTable } from "../support/decision-table.js";
import { examplePath, prepare } from "../support/examples.js";
import { ADMIN_TOKEN, startKeyward } from "../support/keyward.js";
import { runProcess, startProcess } from "../support/process.js";
import { startProvider } from "../support/provider.js";
import { freePort } from "../support/servers.js";
import { createKey } from "../support/tokens.js";

/** Each generates its stubs from the protos as they are now, and resolves to the command that runs the program. */
const BUILDS = {
  async go() {
    const env = { ...toolEnv("go-example"), GOPROXY: "off" };
    const program = join(tempDir(), "keyward-example");
    await prepare("go", "./generate.sh", [], { env });
    await prepare("go", "go", ["build", "-o", program], { env });
    return [program];
  },
  async python() {
    const bin = dirname(findTool("python-example"));
    await prepare("python", "./generate.sh", [], { path: [bin] });
    return [join(bin, "python"), examplePath("python/main.py")];
  },
};

const linesOf = (output) =>
  output
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line));

let cases;
beforeAll(async () => {
  cases = await startDecisionTable();
});

for (const [language, build] of Object.entries(BUILDS)) {
  describe.skipIf(!findTool(`${language}-example`))(language, () => {
    const outcomes = new Map();
    let command, args;

    async function verify(address, requests) {
      const input = requests.map((request) => `${JSON.stringify(request)}\n`).join("");
      const { code, stdout, stderr } = await runProcess(command, [...args, address, "verify"], { input });
      if (code !== 0) throw new Error(stderr);
      return linesOf(stdout);
    }

    beforeAll(async () => {
      [command, ...args] = await build();
      for (const keyward of new Set(cases.map((one) => one.keyward))) {
        const own = cases.filter((one) => one.keyward === keyward);
        const responses = await verify(
          keyward.address,
          own.map(({ request }) => request),
        );
        for (const [index, response] of responses.entries()) outcomes.set(own[index], outcomeOf(response));
      }
    }, 300_000);

    test.each(ROW_NAMES)("%s", (name) => {
      for (const one of cases.filter(({ row }) => row === name)) expect(outcomes.get(one)).toEqual(one.expected);
    });

    test("it fails closed", async () => {
      const responses = await verify(`127.0.0.1:${await freePort()}`, [cases[0].request]);
      expect(responses).toMatchObject([{ allow: false, httpStatus: 503 }]);
    });

    test("it follows a rotation, a revocation and a restart", async () => {
      const provider = await startProvider({ keys: [createKey({ kid: "old" })] });
      const listen = `127.0.0.1:${await freePort()}`;
      const start = () => startKeyward({ listen, issuers: [provider.issuer()], admin: { token: ADMIN_TOKEN } });
      const keyward = await start();
      const watcher = startProcess(command, [...args, listen, "watch", "corp"]);
      const shows = (kids) => expect.poll(() => linesOf(watcher.stdout()).at(-1), { timeout: 40_000 }).toEqual(kids);
      await shows({ old: "KEY_STATE_CURRENT" });

      provider.keys = [createKey({ kid: "new" })];
      await keyward.admin("RefreshKeys", { issuer: "corp" });
      await shows({ old: "KEY_STATE_RETIRED", new: "KEY_STATE_CURRENT" });
      await keyward.admin("RevokeKey", { issuer: "corp", kid: "old" });
      await shows({ new: "KEY_STATE_CURRENT" });

      await keyward.stop();
      provider.keys = [createKey({ kid: "newest" })];
      await start();
      await shows({ newest: "KEY_STATE_CURRENT" });
    });

    test("an unknown issuer ends the watch", async () => {
      const result = await runProcess(command, [...args, cases[0].keyward.address, "watch", "misspelt"]);
      expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining("no issuer of this name") });
    });
  });
}
