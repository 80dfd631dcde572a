import { describe, expect, test } from "vitest";
import { parseEnvFile } from "../../dist/src/config/env-file.js";
import { loadConfig } from "../../dist/src/config/load.js";
import { VARIABLES } from "../../dist/src/config/variables.js";
import { errorsOf, loadWritten, writeTemp } from "../support/config.js";
import { runCli, startKeyward } from "../support/keyward.js";
import { failWith, startProvider } from "../support/provider.js";
import { AUDIENCE, createKey, ISSUER, nowSeconds } from "../support/tokens.js";

const KEYWARD = { KEYWARD_ISSUER: ISSUER, KEYWARD_AUDIENCE: AUDIENCE };
const FF = { FF_JWT_EXPECTED_ISSUER: ISSUER, FF_JWT_EXPECTED_AUDIENCE: AUDIENCE };
const FF_URL = { ...FF, FF_JWKS_URL: `${ISSUER}/jwks` };
const load = (env) => loadConfig({}, env);
const rsa = createKey({ alg: "RS256" });

describe("KEYWARD_ variables", () => {
  test("give the config that a file would", async () => {
    const env = {
      KEYWARD_ISSUER: ` ${ISSUER} `,
      KEYWARD_AUDIENCE: '"a, b,"',
      KEYWARD_LISTEN: "[::1]:9",
      KEYWARD_CACHE: "FALSE",
      KEYWARD_TYP: "",
      KEYWARD_JWKS_URL: `${ISSUER}/jwks`,
      KEYWARD_ALGORITHMS: "ES256,rs256",
      KEYWARD_MAX_STALE: "2h",
      KEYWARD_TENANTS: "t1,t2",
      // Kubernetes sets these for a service named keyward.
      KEYWARD_PORT: "tcp://192.0.2.1:80",
      KEYWARD_SERVICE_HOST: "192.0.2.1",
      KEYWARD_SERVICE_PORT_GRPC: "80",
    };
    const issuer = {
      name: "default",
      issuer: ISSUER,
      audience: ["a", "b"],
      keys: { url: `${ISSUER}/jwks` },
      algorithms: ["ES256", "RS256"],
      refresh: { max_stale: "2h" },
      tenants: ["t1", "t2"],
    };
    expect(await load(env)).toEqual(await loadWritten({ listen: "[::1]:9", cache: false, issuers: [issuer] }));
  });

  test.each(VARIABLES.filter(({ name }) => name.startsWith("KEYWARD_")).map(({ name }) => name))(
    "%s sets a key that exists",
    async (name) => {
      const found = await errorsOf(load({ ...KEYWARD, [name]: "“x”" }));
      expect(found.join("\n")).toContain(name);
      expect(found.join("\n")).not.toContain("not a known key");
    },
  );
});

test.each([
  [{}, ["no config: pass --config FILE"]],
  [{ KEYWARD_ISSUER: ISSUER }, ["KEYWARD_AUDIENCE: is required"]],
  [{ ...KEYWARD, KEYWARD_ALGORITHM: "RS256" }, ["did you mean KEYWARD_ALGORITHMS?"]],
  [
    { ...KEYWARD, KEYWARD_WORKERS: "x", KEYWARD_CLOCK_SKEW: "60" },
    ["KEYWARD_WORKERS: must be", "KEYWARD_CLOCK_SKEW: must be a duration"],
  ],
  [
    { ...KEYWARD, KEYWARD_ALGORITHM: "RS256", KEYWARD_WORKERS: "x" },
    ["KEYWARD_ALGORITHM: is not", "KEYWARD_WORKERS: must be"],
  ],
  [FF, ["FF_JWKS_URL: is required unless FF_ALLOW_DEV_HEADERS is true"]],
  [
    { FF_JWKS_URL: FF_URL.FF_JWKS_URL },
    ["FF_JWT_EXPECTED_ISSUER: is required", "FF_JWT_EXPECTED_AUDIENCE: is required"],
  ],
  [{ ...FF_URL, FF_JWKS_FETCH_TIMEOUT_MS: "3s" }, ["FF_JWKS_FETCH_TIMEOUT_MS: must be a whole number of milliseconds"]],
  [{ ...FF_URL, FF_JWT_ALG_ALLOWLIST: "RS256,HS256" }, ["FF_JWT_ALG_ALLOWLIST: must be one of"]],
  [{ ...FF_URL, KEYWARD_AUDIENCE: "other" }, ["FF_JWT_EXPECTED_AUDIENCE: disagrees with KEYWARD_AUDIENCE"]],
  [{ ...FF_URL, ...KEYWARD }, []],
  [
    { ...FF, FF_ALLOW_DEV_HEADERS: "true", NODE_ENV: "production" },
    ["FF_ALLOW_DEV_HEADERS: is refused when NODE_ENV=production"],
  ],
])("the errors of %j name their variables", async (env, expected) => {
  expect(await errorsOf(load(env))).toEqual(expected.map((words) => expect.stringContaining(words)));
});

describe("FF_ variables", () => {
  test("have their own defaults, and their units", async () => {
    expect(await load(FF_URL)).toMatchObject({
      onKeysUnavailable: "reject",
      dev: { allowUnverified: false },
      issuers: [
        {
          rules: { algorithms: ["RS256", "RS384", "RS512"], clockSkewMs: 60_000 },
          refresh: { intervalMs: 3_600_000, timeoutMs: 3000, retiredOverlapMs: 0 },
        },
      ],
    });
    const given = {
      FF_JWT_ALG_ALLOWLIST: "ES256",
      FF_JWT_CLOCK_SKEW_SECONDS: "0",
      FF_JWKS_CACHE_TTL_SECONDS: "5",
      FF_JWKS_FETCH_TIMEOUT_MS: "7",
    };
    expect((await load({ ...FF_URL, ...given })).issuers).toMatchObject([
      { rules: { algorithms: ["ES256"], clockSkewMs: 0 }, refresh: { intervalMs: 5000, timeoutMs: 7 } },
    ]);
  });

  const start = (env) => startKeyward(undefined, { env: { ...FF, KEYWARD_LISTEN: "127.0.0.1:0", ...env } });
  const devIdentity = { headers: { user: "user-1" } };

  test("run a service that rejects without keys, verifies with them, and gives no overlap", async () => {
    const ec = createKey();
    const provider = await startProvider({ keys: [rsa, ec] });
    provider.behave = failWith(500);
    const keyward = await start({
      FF_JWKS_URL: provider.jwksUrl,
      FF_JWKS_CACHE_TTL_SECONDS: "1",
      KEYWARD_BREAKER_OPEN: "100ms",
    });
    const token = await rsa.sign({ exp: nowSeconds() + 600 });
    expect(await keyward.verify(token)).toMatchObject({ httpStatus: 401, reason: "dev_mode_rejected" });
    provider.behave = undefined;
    await expect.poll(() => keyward.verdict(token)).toBe("allow");
    expect(await keyward.verdict(await ec.sign())).toBe("algorithm_mismatch");
    expect(await keyward.verify("", undefined, { devIdentity })).toMatchObject({ reason: "dev_mode_rejected" });
    provider.keys = [ec];
    await expect.poll(() => keyward.verdict(token)).toBe("token_expired");
  });

  test("run a decode-only service without FF_JWKS_URL, with dev headers on", async () => {
    const keyward = await start({ FF_ALLOW_DEV_HEADERS: "TRUE" });
    expect(await keyward.verify(await rsa.sign())).toMatchObject({
      allow: true,
      mode: "decode-only",
      authSource: "jwt_unverified",
      warnings: ["auth_not_verified", "jwks_unreachable"],
    });
    expect(await keyward.verdict(await rsa.sign({ aud: "other" }))).toBe("token_audience_mismatch");
    expect(await keyward.verify("", undefined, { devIdentity })).toMatchObject({ allow: true, mode: "dev-fallback" });
    await expect.poll(() => keyward.status("/readyz")).toBe(200);
  });
});

test.each([
  ["KEYWARD_CACHE", "true", "KEYWARD_CACHE_TOKENS", "5"],
  ["KEYWARD_STORE", "sqlite", "KEYWARD_STORE_SQLITE", "a.db"],
])("%s=%s leaves no place for %s", async (whole, word, part, value) => {
  const env = { KEYWARD_ISSUER: ISSUER, KEYWARD_AUDIENCE: AUDIENCE, [part]: value };
  await expect(load(env)).resolves.toBeDefined();
  await expect(load({ ...env, [whole]: word })).rejects.toThrow(`${part}: stands in place of ${whole}; set only one`);
});

describe("an env file", () => {
  test.each([
    ["A=1\n   \n  # note\n\tB = 2 \t\r\nexport  C=3\rD=", { A: "1", B: "2", C: "3", D: "" }],
    ["A=x#y # note\nB= # note\nC=a=b", { A: "x#y", B: "", C: "a=b" }],
    [`A=" a # b " # note\nB='\\n'\nC="\\"\\n"\nD="1\n2"`, { A: " a # b ", B: "\\n", C: '"\n', D: "1\n2" }],
  ])("%j", (text, variables) => expect(parseEnvFile(text, ".env")).toEqual(variables));

  test("has its errors listed by line, without their values", () => {
    expect(() => parseEnvFile('A: hunter2\nB=“hunter2”\nC="a"hunter2\nD="hunter2\nE=1', ".env")).toThrow(
      /^.env:1: is not NAME=value\n.env:2: B: has curly quotes[^\n]*\n.env:3: C: has text after its closing quote\n.env:4: D: its quote is never closed$/,
    );
  });

  test("in UTF-16 sets up the program, under the environment's own variables", async () => {
    const provider = await startProvider();
    const lines = [
      `\ufeffKEYWARD_ISSUER=${ISSUER}`,
      " ",
      `KEYWARD_JWKS_URL="${provider.jwksUrl}"`,
      "KEYWARD_AUDIENCE=other",
    ];
    const file = writeTemp(".env", Buffer.from(lines.join("\r\n"), "utf16le"));
    const result = await runCli(["explain", "--env-file", file, await provider.key.sign()], {
      env: { KEYWARD_AUDIENCE: AUDIENCE },
    });
    expect(result).toMatchObject({ code: 0, stderr: "" });
  });
});
