import { expect, it } from "vitest";
import { findTool } from "../../../scripts/tools.js";
import { startKeyward } from "../../support/keyward.js";
import { runProcess } from "../../support/process.js";
import { startProvider } from "../../support/provider.js";

// Node's own client refuses to send this header twice.
it.skipIf(!findTool("curl"))("refuses two Authorization headers over HTTP/2", async () => {
  const provider = await startProvider();
  const { url } = await startKeyward({ issuers: [provider.issuer()] });
  const headers = [await provider.key.sign(), "other"].flatMap((token) => ["-H", `Authorization: Bearer ${token}`]);
  const { stdout } = await runProcess(findTool("curl"), ["-si", "--http2-prior-knowledge", ...headers, `${url}/auth`]);
  expect(stdout).toMatch(/^HTTP\/2 401/);
});
