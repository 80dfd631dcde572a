import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingMessage } from "node:http";
import type { AddressInfo } from "node:net";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import { type JsonObject, parseObject } from "../../util/json.js";
import { isLoopback } from "../../util/loopback.js";

/** An identity provider that lives and dies with `keyward dev`. It signs whatever it is asked to. */
export interface DevIssuer {
  readonly url: string;
  mint(claims?: JsonObject): Promise<string>;
  close(): void;
}

export const DEV_AUDIENCE = "orders";
const TOKEN_LIFE_S = 24 * 3600;
const MAX_CLAIMS_BYTES = 16 * 1024;

async function createKey() {
  const { publicKey, privateKey } = await generateKeyPair("RS256");
  return {
    privateKey,
    jwk: { ...(await exportJWK(publicKey)), kid: randomUUID().slice(0, 8), alg: "RS256", use: "sig" },
  };
}

export async function startDevIssuer(): Promise<DevIssuer> {
  let key = await createKey();

  function mint(claims: JsonObject = {}): Promise<string> {
    const iat = Math.floor(Date.now() / 1000);
    const defaults = {
      iss: url,
      aud: DEV_AUDIENCE,
      sub: "dev-user",
      scope: "orders.read orders.write",
      jti: randomUUID(),
      iat,
      exp: iat + TOKEN_LIFE_S,
    };
    return new SignJWT({ ...defaults, ...claims })
      .setProtectedHeader({ alg: "RS256", kid: key.jwk.kid })
      .sign(key.privateKey);
  }

  async function answer(request: IncomingMessage): Promise<[status: number, body: string | object]> {
    // Keeps out web pages, also one whose name was pointed at this machine.
    if (request.headers.origin || !isLoopback(request.headers.host?.replace(/:\d+$/, "") ?? ""))
      return [403, "not for browsers\n"];
    switch (`${request.method} ${request.url}`) {
      case "GET /.well-known/openid-configuration":
        return [200, { issuer: url, jwks_uri: `${url}/jwks` }];
      case "GET /jwks":
        return [200, { keys: [key.jwk] }];
      case "POST /rotate":
        key = await createKey();
        return [200, { kid: key.jwk.kid }];
      case "POST /token": {
        const claims = await readClaims(request);
        return claims
          ? [200, await mint(claims)]
          : [400, "the body must be empty, or a JSON object of claims under 16 KiB\n"];
      }
      default:
        return [404, "try POST /token or POST /rotate\n"];
    }
  }

  const server = createServer(async (request, response) => {
    const [status, body] = await answer(request).catch(() => [400, "these claims cannot be signed\n"] as const);
    response.writeHead(status, { "content-type": typeof body === "string" ? "text/plain" : "application/json" });
    response.end(typeof body === "string" ? body : `${JSON.stringify(body)}\n`);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return { url, mint, close: () => server.close().closeAllConnections() };
}

async function readClaims(request: IncomingMessage): Promise<JsonObject | undefined> {
  let body = "";
  for await (const chunk of request.setEncoding("utf8")) if (body.length <= MAX_CLAIMS_BYTES) body += chunk;
  return body.length > MAX_CLAIMS_BYTES ? undefined : parseObject(body || "{}");
}
