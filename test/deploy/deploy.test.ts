import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { parse, parseAllDocuments, stringify } from "yaml";
import { ROOT } from "../../scripts/run.js";
import { findTool } from "../../scripts/tools.js";
import { tempDir } from "../support/cleanup.js";
import { ADMIN_TOKEN, jsonClient, startKeyward } from "../support/keyward.js";
import { runProcess } from "../support/process.js";
import { startProvider } from "../support/provider.js";
import { freePort } from "../support/servers.js";

const read = (file) => readFileSync(join(ROOT, file), "utf8");
const { rules } = parse(read("deploy/alerts.yaml")).groups[0];

/** For each alert: series that must fire it, and series that must not. */
const SCENARIOS = {
  KeywardNotReady: [{ keyward_ready: "0x20" }, { keyward_ready: "1x20" }],
  KeywardCannotDecide: ["0+5x20", "0+0.5x20"].map((failing) => ({
    'keyward_decisions_total{job="k",reason="jwks_unreachable"}': failing,
    'keyward_decisions_total{job="k",reason="none"}': "0+100x20",
  })),
  KeywardKeysGoingStale: ["2x20", "0x20"].map((breaker) => ({
    keyward_key_age_seconds: "70000x20",
    keyward_keys_stale_in_seconds: "16400x20",
    keyward_breaker_state: breaker,
  })),
  KeywardRefreshFailing: [{ keyward_breaker_state: "2x20" }, { keyward_breaker_state: "2x8 0 2x10" }],
  KeywardStoreFailing: [{ keyward_store_up: "0x20" }, { keyward_store_up: "1x20" }],
  KeywardRedisDown: [{ keyward_redis_up: "0x20" }, { keyward_redis_up: "1x20" }],
  KeywardUnverifiedAllows: ["decode-only", "anonymous"].map((mode) => ({
    [`keyward_decisions_total{mode="${mode}"}`]: "0+1x20",
  })),
  KeywardInvalidRequirements: ["0+1x20", "7x20"].map((values) => ({
    'keyward_decisions_total{reason="invalid_requirement"}': values,
  })),
};

describe.skipIf(!findTool("promtool"))("promtool", () => {
  const promtool = (...args) => runProcess(findTool("promtool"), args);

  test("takes the alert rules, and each fires when it should and only then", async () => {
    const rulesFile = join(ROOT, "deploy/alerts.yaml");
    expect(await promtool("check", "rules", rulesFile)).toMatchObject({ code: 0 });
    const tests = rules.flatMap(({ alert }) =>
      SCENARIOS[alert].map((series, index) => ({
        interval: "1m",
        input_series: Object.entries(series).map(([name, values]) => ({ series: name, values })),
        promql_expr_test: [
          {
            expr: `count(ALERTS{alertname="${alert}",alertstate="firing"})`,
            eval_time: "18m",
            exp_samples: index === 0 ? [{ value: 1 }] : [],
          },
        ],
      })),
    );
    const file = join(tempDir(), "alerts.test.yaml");
    writeFileSync(file, stringify({ rule_files: [rulesFile], tests }));
    expect(await promtool("test", "rules", file)).toMatchObject({ code: 0, stderr: "" });
  });
});

test("every alert has its entry in the runbook, and every metric that the rules or the manual name exists", async () => {
  for (const { alert } of rules) expect(read("docs/runbook.md")).toContain(`## ${alert}\n`);
  const redis = { url: `redis://127.0.0.1:${await freePort()}` };
  const keyward = await startKeyward({
    workers: 2,
    redis,
    store: "sqlite",
    admin: { token: ADMIN_TOKEN },
    issuers: [(await startProvider()).issuer()],
  });
  const served = (await (await fetch(`${keyward.url}/metrics`)).text()).match(/(?<=^# TYPE )keyward_\w+/gm);
  const namesIn = (file) => [...new Set(read(file).match(/keyward_[\da-z_]+/g))].sort();
  expect(served).toEqual(expect.arrayContaining(namesIn("deploy/alerts.yaml")));
  expect(namesIn("docs/operations.md")).toEqual(served.sort());
});

test("the Kubernetes manifest's config starts, and its probes answer on the port that they name", async () => {
  const [{ data }, deployment] = parseAllDocuments(read("deploy/kubernetes.yaml")).map((document) => document.toJS());
  const config = parse(data["keyward.yaml"]);
  const [container] = deployment.spec.template.spec.containers;
  const issuers = [{ ...config.issuers[0], keys: { url: (await startProvider()).jwksUrl } }];
  const keyward = await startKeyward(
    { ...config, listen: "127.0.0.1:0", public_listen: "127.0.0.1:0", issuers },
    { env: { NODE_ENV: "production" } },
  );
  for (const { httpGet } of [container.livenessProbe, container.readinessProbe]) {
    expect(config.public_listen).toBe(
      `0.0.0.0:${container.ports.find(({ name }) => name === httpGet.port).containerPort}`,
    );
    await expect.poll(() => jsonClient(keyward.publicUrl).status(httpGet.path)).toBe(200);
  }
});
