import { readFileSync, writeFileSync } from "node:fs";
import { request } from "node:http";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { loadConfig } from "../../dist/src/config/load.js";
import { tempDir } from "./cleanup.js";
import { startKeyward, writeConfig } from "./keyward.js";

export const SECRET = "introspection+secret/for-tests:0123456789%41";

/** A file of examples/gateways, with each key of `addresses` replaced by its value. */
export function readExample(name, addresses = {}) {
  const source = readFileSync(new URL(`../../examples/gateways/${name}`, import.meta.url), "utf8");
  return source.replace(/\b(8000|8080|3000)\b|https:\/\/issuer\.example\/jwks/g, (found) => addresses[found] ?? found);
}

/** Writes such a file into a folder of its own. */
export function copyExample(name, addresses) {
  const dir = tempDir();
  const file = join(dir, name);
  writeFileSync(file, readExample(name, addresses));
  return { dir, file };
}

export function startExampleKeyward(provider) {
  const config = readExample("keyward.yaml", { 8080: 0, "https://issuer.example/jwks": provider.jwksUrl });
  return startKeyward(config, { env: { INTROSPECTION_SECRET: SECRET } });
}

/** Unlike `fetch`, it sends the path as it is, any Host, and an array as a repeated header. */
export function ask(port, path, { method = "GET", headers = {}, body } = {}) {
  const fields = Object.entries({ host: "shop.example", ...headers }).flatMap(([name, values]) =>
    [values].flat().flatMap((value) => [name, value]),
  );
  const options = { host: "127.0.0.1", port, path, method, headers: fields, agent: false, maxHeaderSize: 1 << 17 };
  return new Promise((resolve, reject) => {
    request(options, (response) => {
      text(response).then((body) => resolve({ status: response.statusCode, headers: response.headers, body }), reject);
    })
      .on("error", reject)
      .end(body);
  });
}

export const bearer = (token) => ({ authorization: `Bearer ${token}` });

/** The headers for the backend, of a reply's. */
export const identityIn = (headers) =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => name.startsWith("x-auth-")));

export const NOBODY = {
  "x-auth-subject": "-",
  "x-auth-issuer": "-",
  "x-auth-tenant": "-",
  "x-auth-scopes": "-",
  "x-auth-roles": "-",
  "x-auth-verified": "false",
};

/** What is wrong with a config of one issuer and these settings, a line for each error. */
export function errorsOf(settings) {
  const issuers = [{ name: "corp", issuer: "https://issuer.example", audience: "orders" }];
  return loadConfig({ config: writeConfig({ issuers, ...settings }) }, {}).then(
    () => [],
    (error) => error.errors,
  );
}
