import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { parse } from "yaml";
import { createAuthority } from "../support/certificates.js";
import { writeTemp } from "../support/config.js";
import { IMITATIONS } from "../support/imitated-providers.js";
import { inspectConfig } from "../support/inspected.js";
import { startHttp } from "../support/servers.js";
import { createKey } from "../support/tokens.js";

const page = readFileSync(new URL("../../docs/providers.md", import.meta.url), "utf8");
const configs = Object.fromEntries(
  [...page.matchAll(/^### (.+)\n\n```yaml\n([^`]+)```/gm)].map(([, name, text]) => [name, text]),
);

let authority;
let tls;
let key;
beforeAll(() => {
  authority = createAuthority();
  tls = authority.issue();
  key = createKey({
    pair: { publicKey: new X509Certificate(tls.cert).publicKey, privateKey: createPrivateKey(tls.key) },
  });
});

test("each config in the manual has an imitation", () => expect(Object.keys(configs)).toEqual(Object.keys(IMITATIONS)));

test.each(Object.keys(IMITATIONS))("the manual's config for %s works", async (name) => {
  const {
    issuer,
    discoveryUnder = issuer,
    keysUrl = "https://keys.example/jwks",
    bearer,
    good,
    principal,
    bad,
  } = IMITATIONS[name];
  const documents = new Map();
  const server = await startHttp(
    (request, response) => {
      const document = documents.get(server.url + request.url);
      const status = bearer && request.headers.authorization !== `Bearer ${bearer}` ? 401 : document ? 200 : 404;
      response.writeHead(status).end(JSON.stringify(document));
    },
    { tls },
  );
  // Each real host becomes a folder of the imitation.
  const local = (url) => url.replace(/^https:\/\//, `${server.url}/`);
  const jwk = { ...key.jwk, ...(name === "Entra" && { alg: undefined, issuer: local(issuer) }) };
  documents.set(local(keysUrl), name === "Firebase" ? { [key.kid]: String(tls.cert) } : { keys: [jwk] });
  documents.set(`${local(discoveryUnder).replace(/\/$/, "")}/.well-known/openid-configuration`, {
    issuer: local(issuer),
    jwks_uri: local(keysUrl),
  });

  const [entry] = parse(configs[name]).issuers;
  const { url, bearer_token_file: tokenFile } = entry.keys ?? {};
  const keys = {
    url: url && local(url),
    ca_file: authority.caFile,
    bearer_token_file: tokenFile && writeTemp("token", bearer),
  };
  const issuers = [entry.issuer].flat().map(local);
  expect(Object.keys(keys)).toEqual(expect.arrayContaining(Object.keys(entry.keys ?? {})));
  expect([...issuers, keys.url].filter((place) => place?.includes("://") && !place.startsWith(server.url))).toEqual([]);
  const { explain, verdict } = await inspectConfig({ issuers: [{ ...entry, issuer: issuers, keys }] });

  const signed = (claims) => key.sign({ ...claims, iss: local(claims.iss ?? issuer) });
  expect(await explain(await signed(good))).toMatchObject({ allow: true, verified: true, principal });
  expect(await verdict(await signed({ ...good, ...bad[0] }))).toBe(bad[1]);
});
