import { X509Certificate } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { createAuthority } from "../support/certificates.js";
import { tempDir } from "../support/cleanup.js";
import { errorsOf, loadWritten, writeTemp } from "../support/config.js";
import { runCli, writeConfig } from "../support/keyward.js";
import { freePort } from "../support/servers.js";

const corp = { name: "corp", issuer: "https://issuer.example/", audience: "orders" };
const BASE = "issuers:\n  - name: corp\n    issuer: https://issuer.example/\n    audience: orders\n";
const kms = { project: "p", location: "l", key_ring: "r", key: "k", version: 1, algorithm: "ES256" };
const withIssuer = (overrides) => ({ issuers: [{ ...corp, ...overrides }] });
const errors = (content, env) => errorsOf(loadWritten(content, env));

test("defaults", async () => {
  const config = await loadWritten(BASE);
  expect(config).toMatchObject({
    listen: { host: "127.0.0.1", port: 8080 },
    publicListen: undefined,
    tls: undefined,
    workers: 1,
    cacheTokens: 1_000_000,
    http2: "keyward",
    publish: "corp",
    jwksMaxAgeMs: 60_000,
    onKeysUnavailable: "unavailable",
    dev: { allowUnverified: false, hs256Secret: undefined, headerPrefix: "X-PTT" },
    logLevel: "info",
    admin: undefined,
    apiKeys: undefined,
    store: undefined,
    redis: undefined,
    warnings: [],
  });
  const [{ rules, source, refresh, publishOnly }] = config.issuers;
  expect(source).toMatchObject({
    kind: "discovery",
    url: "https://issuer.example/.well-known/openid-configuration",
    allowHttp: false,
  });
  expect({ publishOnly, ...rules }).toMatchObject({
    publishOnly: false,
    clockSkewMs: 60_000,
    typ: undefined,
    allowMissingKid: false,
  });
  expect([...new Set(rules.algorithms)].join(" ")).toBe("RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA");
  expect(refresh).toMatchObject({
    intervalMs: 900_000,
    timeoutMs: 3000,
    unknownKidWaitMs: 3000,
    unknownKidCooldownMs: 60_000,
    retiredOverlapMs: 3_600_000,
    maxStaleMs: 86_400_000,
    breakerFailures: 5,
    breakerOpenMs: 30_000,
  });
});

test("publish defaults to the only KMS issuer, or to none", async () => {
  const second = { ...corp, name: "second", issuer: "https://second.example" };
  expect((await loadWritten({ issuers: [corp, { name: "own", publish_only: true, keys: { kms } }] })).publish).toBe(
    "own",
  );
  expect((await loadWritten({ issuers: [corp, second] })).publish).toBeUndefined();
});

test.each([
  ["500ms", 500],
  ["3s", 3000],
  ["15m", 900_000],
  ["1.5h", 5_400_000],
  ["30d", 2_592_000_000],
])("%s is a duration", async (text, ms) => {
  expect((await loadWritten(`${BASE}jwks_max_age: ${text}`)).jwksMaxAgeMs).toBe(ms);
});

test("every error is listed at once, with its line and key, before the port opens", async () => {
  const lines = [
    `listen: 127.0.0.1:${await freePort()}`,
    "cahce: true",
    "publish: nobody",
    "issuers:",
    "  - name: corp",
    "    issuer: https://issuer.example",
    "    clock_skew: 60",
    "    algorithms:",
    "      - RS256",
    "      - HS256",
    "    keys: { file: missing.json }",
    "admin:",
    "  token: ${UNSET}",
  ];
  const file = writeConfig(lines.join("\n"));
  const { code, stdout, stderr } = await runCli(["serve", "--config", file]);
  expect({ code, stdout }).toEqual({ code: 2, stdout: "" });
  expect(stderr.replaceAll(`${file}:`, "").trim().split("\n")).toEqual(
    [
      "2: cahce: is not a known key; did you mean cache?",
      "3: publish: names no issuer",
      "5: issuers[0].audience: is required",
      "7: issuers[0].clock_skew: must be a duration with a unit",
      "10: issuers[0].algorithms[1]: must be one of RS256",
      "11: issuers[0].keys.file: cannot read",
      "13: admin.token: needs the environment variable UNSET, which is not set",
    ].map((start) => expect.stringContaining(start)),
  );
});

test.each([
  [{ ...withIssuer(), jwksMaxAge: "1s" }, "jwksMaxAge: is not a known key; did you mean jwks_max_age?"],
  [withIssuer({ audiences: "a" }), "did you mean audience?"],
  [
    withIssuer({ refresh: { "max-stale": "1h" } }),
    "issuers[0].refresh.max-stale: is not a known key; did you mean max_stale?",
  ],
  [withIssuer({ keys: { jwks_uri: "x" } }), "known here: discovery, url, file"],
  [{ ...withIssuer(), policies: { p: { scope: {} } } }, "policies.p.scope: is not a known key; did you mean scopes?"],
  [{}, "issuers: must list at least one issuer"],
  [withIssuer({ name: "api-keys" }), "name: is reserved"],
  [{ issuers: [corp, { ...corp, issuer: "https://b.example" }] }, "issuers[1].name: is the name of an earlier issuer"],
  [{ issuers: [corp, { ...corp, name: "b" }] }, "issuers[1].issuer: is also an earlier issuer's"],
  [withIssuer({ any_audience: true }), "contradicts audience"],
  [withIssuer({ audience: [] }), "audience: must not be empty"],
  [withIssuer({ audience: "" }), "must be a string that is not empty"],
  [withIssuer({ typ: null }), "typ: has no value"],
  [withIssuer({ algorithms: ["none"] }), "must be one of"],
  [withIssuer({ issuer: "https://login.example/{tenantid}" }), "tenants: is required"],
  [withIssuer({ issuer: "corp" }), "is used for discovery and must be an https URL"],
  [withIssuer({ keys: { url: "http://issuer.example/jwks" } }), "http is only for loopback"],
  [withIssuer({ keys: { url: "https://issuer.example/jwks", kms } }), "exactly one source, not url and kms"],
  [withIssuer({ keys: { kms, allow_http: true } }), "goes only with discovery or url"],
  [withIssuer({ keys: { none: true } }), "needs dev.allow_unverified"],
  [withIssuer({ clock_skew: "-1s" }), "from 0s to 1d"],
  [{ ...withIssuer(), listen: 8080 }, "listen: must be HOST:PORT"],
  [{ ...withIssuer(), workers: 0 }, "workers: must be auto or a whole number"],
  [{ ...withIssuer(), cache: "maybe" }, "cache: must be true or false, or a map such as { tokens: 50000 }"],
  [{ ...withIssuer(), cache: { tokens: 0 } }, "cache.tokens: must be a whole number from 1 to 50000000"],
  [{ ...withIssuer(), cache: { token: 5 } }, "cache.token: is not a known key; did you mean tokens?"],
  [{ ...withIssuer(), http2: "go" }, "http2: must be one of keyward, node"],
  [`${BASE}__proto__: { cache: false }`, "5: __proto__: cannot be used"],
  [`${BASE}<<: text`, "must be a map"],
  [`${BASE}"\\e[2J": 1`, '["\\u001b[2J"]: is not a known key'],
])("one error, %#: %j", async (content, words) => {
  expect(await errors(content)).toEqual([expect.stringContaining(words)]);
});

describe("${NAME}", () => {
  test("fills in a value of any type, once, and never changes the structure", async () => {
    const text = `${BASE}    typ: $\${A}-\${B}\nworkers: \${N}\ncache: "\${OFF}"\nlisten: 127.0.0.1:\${N}`;
    const config = await loadWritten(text, { B: "${n}: [x]\n#", N: "3", OFF: "false" });
    expect(config).toMatchObject({
      workers: 3,
      cacheTokens: 0,
      listen: { port: 3 },
      issuers: [{ rules: { typ: "${a}-${n}: [x]\n#" } }],
    });
  });

  test.each([
    ["${EMPTY}", "EMPTY, which is empty"],
    ["${constructor}", "constructor, which is not set"],
    ["${A:-default}", "is not ${NAME}"],
    ["${A", "is not ${NAME}"],
  ])("%s is an error", async (value, words) => {
    expect(await errors(`${BASE}    typ: ${value}`, { EMPTY: "", A: "a" })).toEqual([expect.stringContaining(words)]);
  });
});

test("a variable that a file leaves unused is warned of, and changes nothing", async () => {
  const env = {
    KEYWARD_AUDIENCE: "other",
    KEYWARD_WORKERS: "2",
    FF_JWKS_URL: "x",
    KEYWARD_SERVER: "x",
    KEYWARD_CACHE: "",
  };
  const { warnings, issuers } = await loadWritten(`${BASE}workers: \${KEYWARD_WORKERS}`, env);
  expect(warnings.map((warning) => warning.split(",")[0])).toEqual([
    "KEYWARD_AUDIENCE is set but ignored",
    "FF_JWKS_URL is set but ignored",
  ]);
  expect(issuers[0].rules.audiences).toEqual(["orders"]);
});

test("relative paths start at the file's folder", async () => {
  const dir = join(tempDir(), "etc");
  mkdirSync(dir);
  const { cert, key } = createAuthority().issue();
  for (const [name, content] of Object.entries({ "../keys.json": "{}", cert, key }))
    writeFileSync(join(dir, name), content);
  const content = {
    ...withIssuer({ keys: { file: "../keys.json" } }),
    tls: { cert: "cert", key: "./key" },
    store: { sqlite: "a.db" },
  };
  expect(await loadWritten(content, {}, dir)).toMatchObject({
    issuers: [{ source: { path: join(dir, "../keys.json") } }],
    tls: { certFile: join(dir, "cert"), keyFile: join(dir, "key") },
    store: { path: join(dir, "a.db") },
  });
});

test("a certificate in DER, and a key of another certificate, are named", async () => {
  const authority = createAuthority();
  const tls = {
    cert: authority.caFile,
    key: authority.issue().keyFile,
    client_ca: writeTemp("ca.cer", new X509Certificate(authority.ca).raw),
  };
  expect(await errors({ ...withIssuer(), tls })).toEqual([
    expect.stringContaining("private key of cert"),
    expect.stringContaining("convert it to PEM"),
  ]);
});

describe.each([{ allow_unverified: true }, { hs256_secret: "s".repeat(32) }])("dev mode by %j", (dev) => {
  const under = (listen, more, env) => errors({ ...withIssuer(), listen, dev: { ...dev, ...more } }, env);
  test("is refused in production", async () => {
    expect(await under("127.0.0.1:1", { allow_remote: true }, { NODE_ENV: "Production " })).toEqual([
      expect.stringContaining("NODE_ENV=production"),
    ]);
  });
  test("is refused off loopback without allow_remote", async () => {
    for (const listen of ["0.0.0.0:1", "[::]:1", "127.0.0.1.example:1"])
      expect(await under(listen)).toEqual([expect.stringContaining("off loopback")]);
    expect([
      await under("0.0.0.0:1", { allow_remote: true }),
      await under("[::1]:1"),
      await under("localhost:1"),
    ]).toEqual([[], [], []]);
  });
});

test("debug in production needs allow_debug", async () => {
  const under = (log, NODE_ENV) => errors({ ...withIssuer(), log: { level: "DEBUG", ...log } }, { NODE_ENV });
  expect(await under({}, "production")).toEqual([expect.stringContaining("log.allow_debug")]);
  expect([await under({ allow_debug: true }, "production"), await under({}, "test")]).toEqual([[], []]);
});

describe("no error holds a secret", () => {
  const SECRET = "Zq7hunter2Zq7hunter2Zq7hunter2Zq7hunter2";
  test.each([
    "admin: { token: hunter2 }",
    "admin: { token:hunter2 }",
    `admin: { token: ${SECRET},hunter2 }`,
    "admin: hunter2",
    "admin: { tokn: hunter2 }",
    'admin: { token: "hunter2 }',
    "admin:\n  token: *hunter2",
    "admin:\n  token: !hunter2",
    "admin:\n  token: |hunter2",
    "admin:\n  token: ${hunter2!}",
    "workers: ${SECRET}",
    "    keys: { url: 'https://user:hunter2@issuer.example' }",
    `    keys: { bearer_token_file: ${SECRET} }`,
    'tls: { cert: a, key: "-----BEGIN PRIVATE KEY-----\\nhunter2" }',
    "redis: { url: 'ftp://:hunter2@127.0.0.1' }",
  ])("%s", async (text) => {
    const found = await errors(BASE + text, { SECRET });
    expect(found).not.toEqual([]);
    expect(found.join()).not.toContain("hunter2");
  });

  test("whatever punctuation stands around it", async () => {
    const dir = tempDir();
    const marks = fc.string({ unit: fc.constantFrom(..."\"'`|>!&*@%#\\[]},?- "), maxLength: 3 });
    const layouts = fc.constantFrom("admin:\n  token: _", "admin: { token: _ }");
    await fc.assert(
      fc.asyncProperty(layouts, marks, marks, async (layout, before, after) => {
        const found = await errorsOf(loadWritten(BASE + layout.split("_").join(`${before}hunter2${after}`), {}, dir));
        expect(found.join()).not.toContain("hunter2");
      }),
      { numRuns: 400 },
    );
  });
});

describe("a file as people save it", () => {
  const text = `cache: false\nworkers: 2\n${BASE}    typ: café\n`;
  test.each([
    ["with a byte-order mark", `\ufeff${text}`],
    ["in UTF-16LE with CRLF", Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le")],
    ["in UTF-16BE", Buffer.from(`\ufeff${text}`, "utf16le").swap16()],
    ["with CR", text.replaceAll("\n", "\r")],
    ["with stray white space", `\n${text.replaceAll("\n", " \t\n\n").replace("orders", '" orders "')}`],
    ["with FALSE and 2.0", text.replace("false", "FALSE").replace("2", "2.0")],
    ["with a document mark", `---\n${text}...\n`],
    ["as JSON with tabs", JSON.stringify({ $schema: "config.schema.json", ...parse(text) }, null, "\t")],
    ["as JSON on one line", JSON.stringify(parse(text))],
  ])("%s", async (_, content) => expect(await loadWritten(content)).toEqual(await loadWritten(text)));

  test("a number where a string is meant keeps its text", async () => {
    const config = await loadWritten(
      `${BASE.replace("orders", "[007, 123456789012345678901, 1.10, no]")}    keys: { kms: ${JSON.stringify(kms)} }`,
    );
    expect(config.issuers[0]).toMatchObject({
      rules: { audiences: ["007", "123456789012345678901", "1.10", "no"] },
      source: { version: "1" },
    });
  });

  test("issuers may share settings through an anchor", async () => {
    const shared =
      "issuers:\n  - &a { name: a, issuer: 'https://a.example', audience: x }\n  - { <<: *a, name: b, issuer: 'https://b.example' }";
    expect((await loadWritten(shared)).issuers[1].rules).toMatchObject({ name: "b", audiences: ["x"] });
  });

  test.each([
    [Buffer.from(text, "latin1"), "is not UTF-8 or UTF-16 text; save it as UTF-8"],
    ["# nothing\n", "is empty"],
    [`\`\`\`yaml\n${BASE}\`\`\``, "1: remove this Markdown code fence"],
    [`// note\n${JSON.stringify(parse(BASE), null, 2)}`, "1: a comment begins with #"],
    [BASE.replace("    audience", "\taudience"), "4: indent with spaces, not tabs"],
    [`cache:\u00a0true\n${BASE}`, "1: the line has a no-break or other odd space; type it again"],
    [BASE.replace("orders", "“orders”"), "4: issuers[0].audience[0]: has curly quotes; use straight ones"],
    [BASE.replace("orders", "orders\u200b"), "4: issuers[0].audience[0]: has an invisible character; type it again"],
    [`${BASE}    audience: b`, "5: this key is given twice"],
    [`${BASE}admin: { token: \${A} }`, '5: inside { } or [ ], write "${NAME}" in quotes'],
    [`${BASE}store: { sqlite: "C:\\keys\\a.db" }`, "5: a backslash in double quotes must be doubled"],
    ["a: &a [*a]", "is nested too deeply, or too large"],
  ])("or its fault is named, %#", async (content, error) => expect(await errors(content)).toContain(error));
});
