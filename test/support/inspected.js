import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { loadConfig } from "../../dist/src/config/load.js";
import { checkReport } from "../../dist/src/explain/check/check.js";
import { explainToken } from "../../dist/src/explain/explain.js";
import { inspect } from "../../dist/src/explain/inspection.js";
import { defer, tempDir } from "./cleanup.js";
import { writeConfig } from "./keyward.js";
import { AUDIENCE, ISSUER } from "./tokens.js";

/** Loads a config in this process and fetches its keys once, as `check` and `explain` do. */
export async function inspectConfig(config, { env = {}, dir } = {}) {
  const inspection = await inspect(await loadConfig({ config: writeConfig(config, dir) }, env));
  defer(inspection.close);
  const explain = (token, options) =>
    explainToken(token, inspection.state, { apiKeys: inspection.storage?.apiKeys, ...options });
  const report = await checkReport(inspection);
  return {
    state: inspection.state,
    report,
    /** The report on the first issuer. */
    first: report.issuers[0],
    explain,
    /** `allow`, or the reason for the denial. */
    verdict: async (token, require) => (await explain(token, { require })).reason ?? "allow",
  };
}

/** An entry for `issuers` whose key file holds `content`: JWKs, a document, or its text or bytes. */
export function fileIssuer(content, overrides = {}) {
  const file = join(tempDir(), "keys");
  const document = Array.isArray(content) ? { keys: content } : content;
  writeFileSync(file, typeof content === "string" || Buffer.isBuffer(content) ? content : JSON.stringify(document));
  return { name: "corp", issuer: ISSUER, audience: AUDIENCE, keys: { file }, ...overrides };
}

export const inspectKeys = (content, overrides) => inspectConfig({ issuers: [fileIssuer(content, overrides)] });
