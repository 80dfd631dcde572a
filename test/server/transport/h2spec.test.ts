import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { findTool } from "../../../scripts/tools.js";
import { createAuthority } from "../../support/certificates.js";
import { tempDir } from "../../support/cleanup.js";
import { startKeyward } from "../../support/keyward.js";
import { runProcess } from "../../support/process.js";
import { startProvider } from "../../support/provider.js";

/** It answers GET and POST alike, with a 401 and a body. h2spec needs the body, and never looks at the status. */
const PATH = "/auth";
const CASES = 146;

async function runH2spec(config, ...args) {
  const provider = await startProvider();
  const keyward = await startKeyward({ http2: "keyward", issuers: [provider.issuer()], ...config });
  const report = join(tempDir(), "report.xml");
  const target = ["--host", "127.0.0.1", "--port", `${keyward.port}`, "--path", PATH];
  const options = ["--strict", "--timeout", "5", "--junit-report", report];
  const { stdout } = await runProcess(findTool("h2spec"), [...target, ...options, ...args]);
  const cases = [
    ...readFileSync(report, "utf8").matchAll(/<testcase package="(.*?)" classname="(.*?)".*?<\/testcase>/gs),
  ];
  const named = (pattern) =>
    cases.filter(([xml]) => pattern.test(xml)).map(([, section, name]) => `${section} ${name}`);
  return {
    outcome: {
      ran: cases.length,
      failed: named(/<(failure|error)>/),
      skipped: named(/<skipped>/),
      faults: keyward.logs("fault"),
    },
    details: stdout.split("Failures:")[1],
  };
}

describe.skipIf(!findTool("h2spec"))("h2spec --strict", () => {
  test("in cleartext, fails only where a bad preface is answered as the bad HTTP/1.1 that it also is", async () => {
    const { outcome, details } = await runH2spec({});
    const failed = ["http2/3.5 Sends invalid connection preface"];
    expect(outcome, details).toEqual({ ran: CASES, failed, skipped: [], faults: [] });
  });

  test.skipIf(!findTool("openssl"))("over TLS, passes every case", async () => {
    const { certFile, keyFile } = createAuthority().issue();
    const { outcome, details } = await runH2spec({ tls: { cert: certFile, key: keyFile } }, "--tls", "--insecure");
    expect(outcome, details).toEqual({ ran: CASES, failed: [], skipped: [], faults: [] });
  });
});
