// Runs the manual's shell lines exactly as they are printed. They name fixed ports, so all are in this one file.
import { existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { ROOT } from "../../scripts/run.js";
import { findTool } from "../../scripts/tools.js";
import { copyOfCheckout, offlineNpmEnv } from "../support/checkout.js";
import { tempDir } from "../support/cleanup.js";
import { BIN } from "../support/keyward.js";
import { startOidcProvider } from "../support/oidc.js";
import { runProcess, startProcess } from "../support/process.js";
import { isFreePort } from "../support/servers.js";

const PORTS = [3000, 8080, 8081];
const GUIDES = ["docs/api-keys.md", "docs/revocation.md"];

const read = (page) => readFileSync(join(ROOT, page), "utf8");
const shellBlocksOf = (page) =>
  [...read(page).matchAll(/^(<!-- run -->\n)?```sh\n([\s\S]*?)^```$/gm)].map(([, mark, text]) => ({ mark, text }));
const freePorts = () => Promise.all(PORTS.map(isFreePort));

// The lines must never reach a server that somebody else has started.
const portsAreFree = (await freePorts()).every(Boolean);
if (!portsAreFree) console.warn(`the manual's shell lines are not run, because one of ${PORTS.join(", ")} is in use`);

/** Pastes a page's marked blocks into one bash. Each `# prints: TEXT` must come true, in order. */
async function follow(page, { cwd, env = offlineNpmEnv, mayFail = [] }) {
  const script = shellBlocksOf(page)
    .flatMap(({ mark, text }) => (mark ? text : []))
    .join("");
  const reportFailures = `trap 'echo "failed: $BASH_COMMAND" >&2' ERR\n`;
  // It resolves only when everything that the lines started has ended, so they must clean up after themselves.
  const { stdout, stderr } = await runProcess("bash", ["-c", reportFailures + script], { cwd, env, group: true });
  expect(stderr.match(/(?<=^failed: ).*/gm) ?? [], stderr).toEqual(mayFail);

  const promised = [...script.matchAll(/# prints: (.*)/g)].map(([, text]) => text);
  expect(promised.length).toBeGreaterThan(0);
  let rest = stdout;
  for (const text of promised) {
    expect(rest).toContain(text);
    rest = rest.slice(rest.indexOf(text) + text.length);
  }
  await expect.poll(freePorts).not.toContain(false);
}

test("no shell block of the README or the tutorial, and no marked one elsewhere, is left out", () => {
  const unmarked = (page) => shellBlocksOf(page).filter(({ mark }) => !mark);
  expect(unmarked("README.md")).toEqual([shellBlocksOf("README.md")[0]]);
  expect(unmarked("docs/tutorial.md")).toEqual([]);
  const pages = readdirSync(join(ROOT, "docs")).map((name) => `docs/${name}`);
  expect(pages.filter((page) => read(page).includes("<!-- run -->"))).toEqual([...GUIDES, "docs/tutorial.md"]);
});

describe.skipIf(!portsAreFree || !findTool("curl") || !findTool("package-cache"))("in a fresh clone", () => {
  let cwd;
  beforeAll(() => {
    cwd = copyOfCheckout();
  });

  test("the README's first command starts Keyward, and prints a call that works", { timeout: 400_000 }, async () => {
    const [{ text }] = shellBlocksOf("README.md");
    const started = startProcess("bash", ["-c", text], { cwd, env: offlineNpmEnv, group: true });
    await expect
      .poll(() => started.stdout().includes("  curl ") || !started.isRunning(), { timeout: 360_000 })
      .toBe(true);
    const [call] = await started.waitFor(/curl .*\n/);
    expect(JSON.parse((await runProcess("bash", ["-c", call])).stdout)).toMatchObject({ allow: true, verified: true });
    await started.signal("SIGINT");
    await expect.poll(freePorts).not.toContain(false);
  });

  test("the README connects a real provider", { timeout: 180_000 }, async () => {
    writeFileSync(join(cwd, "token.txt"), `${await (await startOidcProvider()).issue()}\n`);
    await follow("README.md", { cwd });
  });

  test("the tutorial does what it says", { timeout: 300_000 }, async () => {
    // `explain` exits 1 for a token that is denied.
    await follow("docs/tutorial.md", { cwd, mayFail: [expect.stringContaining("keyward explain")] });
    expect(existsSync(join(cwd, "tutorial"))).toBe(false);
  });
});

describe.skipIf(!portsAreFree || !findTool("curl") || !findTool("openssl"))("with keyward on the path", () => {
  test.each(GUIDES)("%s does what it says", { timeout: 180_000 }, async (page) => {
    const bin = tempDir();
    symlinkSync(BIN, join(bin, "keyward"));
    await follow(page, { cwd: tempDir(), env: { PATH: [bin, process.env.PATH].join(delimiter) } });
  });
});
