import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { inject } from "vitest";

export const START_TIMEOUT_MS = 240_000;
export const SECRET = "a secret for tests";

async function must(response) {
  const text = await response.text();
  if (!response.ok) throw new Error(`Keycloak answered ${response.status} at ${response.url}: ${text}`);
  return text && JSON.parse(text);
}

const requestToken = async (issuer, form, headers) =>
  must(
    await fetch(`${issuer}/protocol/openid-connect/token`, {
      method: "POST",
      body: new URLSearchParams(form),
      headers,
    }),
  );

/** Waits for the Keycloak of server.js, and makes a realm there. `settings` are as its admin API takes them. */
export async function createRealm(settings) {
  const { url, password, logFile } = inject("keycloak");
  const signIn = () =>
    requestToken(`${url}/realms/master`, {
      grant_type: "password",
      client_id: "admin-cli",
      username: "admin",
      password,
    });
  for (
    const deadline = Date.now() + START_TIMEOUT_MS - 20_000;
    !(await signIn().catch(() => false));
    await sleep(500)
  ) {
    if (Date.now() > deadline) throw new Error(`Keycloak did not start:\n${readFileSync(logFile, "utf8")}`);
  }
  async function admin(method, path, body) {
    const headers = { authorization: `Bearer ${(await signIn()).access_token}`, "content-type": "application/json" };
    return must(await fetch(`${url}/admin/realms${path}`, { method, headers, body: body && JSON.stringify(body) }));
  }
  const name = `realm-${randomUUID()}`;
  await admin("POST", "", { realm: name, enabled: true, ...settings });
  const issuer = `${url}/realms/${name}`;
  return {
    issuer,
    admin: (method, path, body) => admin(method, `/${name}${path}`, body),
    /** Resolves to the token response. */
    tokens: (client, form, headers) =>
      requestToken(issuer, { client_id: client, client_secret: SECRET, ...form }, headers),
  };
}
