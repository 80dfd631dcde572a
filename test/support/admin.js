import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect } from "vitest";
import { openSqliteStore } from "../../dist/src/store/index.js";
import { defer, tempDir } from "./cleanup.js";
import { ADMIN_TOKEN, startKeyward } from "./keyward.js";
import { AUDIENCE } from "./tokens.js";

export const KEY_ISSUER = "https://keys.example/jwks";
export const UNKNOWN_KID = "01900000-0000-7000-8000-000000000000";
export const NOT_FOUND = '{"code":"KeyNotFoundError","message":"API key not found"}';

export const inAnHour = () => new Date(Date.now() + 3_600_000).toISOString();
export const routeOf = (kid, basePath = "/jwks") => `${basePath}/${kid}/.well-known/jwks.json`;

/** A config with admin and API keys on. */
export const adminConfig = (overrides = {}) => ({
  admin: { token: ADMIN_TOKEN },
  api_keys: { issuer: KEY_ISSUER, audience: AUDIENCE },
  ...overrides,
});

/** Starts the service with `adminConfig`. `must` is an admin call that has to succeed. */
export async function startAdmin(overrides, options) {
  const keyward = await startKeyward(adminConfig(overrides), options);
  async function must(method, body) {
    const response = await keyward.admin(method, body);
    expect(response).not.toHaveProperty("code");
    return response;
  }
  const createApiKey = (request) => must("CreateApiKey", { subject: "user-1", expiresAt: inAnHour(), ...request });
  return { ...keyward, must, createApiKey, storePath: join(keyward.dir, "keyward.db") };
}

/** A SQLite store that is closed when the test ends. */
export async function openTestStore(path = join(tempDir(), "keyward.db")) {
  const store = await openSqliteStore(path);
  defer(store.close);
  return store;
}

/** All that a client can see of an answer, but its date. */
export async function answerOf(url, init) {
  const response = await fetch(url, init);
  const { date: _, ...headers } = Object.fromEntries(response.headers);
  return { status: response.status, headers, body: await response.text() };
}

/** A command to run another under, where no file grows past this many blocks of 512 bytes, as on a full disk. */
export const withFileLimit = (blocks) => ["sh", "-c", `ulimit -f ${blocks} && exec "$@"`, "sh"];

export const storeFixture = (name) => fileURLToPath(new URL(`../fixtures/store-v1/${name}`, import.meta.url));
