import type { IncomingMessage, ServerResponse } from "node:http";
import type { Http2ServerRequest, Http2ServerResponse } from "node:http2";
import { systemClock, within } from "../util/clock.js";
import { readLiveKey } from "./read-api-key.js";
import { type ApiKeyReader, StoreUnavailableError } from "./store.js";

export interface ApiKeyRouteOptions<Request = IncomingMessage | Http2ServerRequest> {
  readonly store: ApiKeyReader;
  /** The path before `/{kid}/.well-known/jwks.json`, as the handler sees it. Default: `/jwks`. */
  readonly basePath?: string;
  /** For `Cache-Control: max-age`. It is also how long a revoked key may go on working. Default, and if negative: 0. */
  readonly maxAgeSeconds?: number;
  /** A store that takes longer counts as unavailable. Default: 1000. */
  readonly timeoutMs?: number;
  /** Told of each 5xx answer, and of nothing else. */
  readonly onError?: (error: unknown, status: 500 | 503, request: Request) => void;
}

/** Answers and returns true if the path is the route's. Otherwise it calls `next`, if given, and returns false. */
export type ApiKeyRoute = (
  request: IncomingMessage | Http2ServerRequest,
  response: ServerResponse | Http2ServerResponse,
  next?: () => void,
) => boolean;

const SUFFIX = "/.well-known/jwks.json";
const KID_FORM = /^[\w-]{1,128}$/;
/** Ten times what the route aims for: a slow answer still serves a good key better than a 503. */
const DEFAULT_TIMEOUT_MS = 1000;

const ERRORS = {
  404: { code: "KeyNotFoundError", message: "API key not found" },
  405: { code: "MethodNotAllowedError", message: "Method not allowed" },
  500: { code: "InternalError", message: "Internal server error" },
  503: { code: "InternalError", message: "Database temporarily unavailable" },
};

/** The JAPIKey route `GET {basePath}/{kid}/.well-known/jwks.json`, for `node:http`, `node:http2` and Express. */
export function createApiKeyRoute(options: ApiKeyRouteOptions): ApiKeyRoute {
  const answer = createApiKeyAnswerer(options);
  return (request, response, next) => {
    const taken = answer(request, request.url ?? "", (status, headers, body) => {
      response.writeHead(status, headers);
      response.end(request.method === "HEAD" ? "" : body);
    });
    if (!taken) next?.();
    return taken;
  };
}

/** The body is ASCII. */
type Respond = (status: number, headers: Record<string, string>, body: string) => void;

/** The route on any server. It returns false, and does not respond, if the target is not the route's. */
export function createApiKeyAnswerer<Request extends { readonly method?: string | undefined }>(
  options: ApiKeyRouteOptions<Request>,
): (request: Request, target: string, respond: Respond) => boolean {
  const { store, basePath = "/jwks", maxAgeSeconds = 0, timeoutMs = DEFAULT_TIMEOUT_MS, onError } = options;
  const prefix = `${basePath.replace(/\/+$/, "")}/`;
  const cacheControl = `max-age=${maxAgeSeconds > 0 ? Math.floor(Math.min(maxAgeSeconds, 2 ** 31 - 1)) : 0}`;

  async function find(kid: string): Promise<object | undefined> {
    if (!KID_FORM.test(kid)) return undefined;
    const found = await within(systemClock, timeoutMs, Promise.all([readLiveKey(store, kid)]));
    if (!found) throw new StoreUnavailableError(`the store did not answer within ${timeoutMs} ms`);
    const [key] = found;
    if (!key) return undefined;
    if (![key.n, key.e].every((member) => typeof member === "string" && /^[\w-]+$/.test(member))) {
      throw new Error("the stored key's n or e is not base64url");
    }
    // Exactly these members: JAPIKey's Go parser refuses any more.
    return { keys: [{ kty: "RSA", kid, n: key.n, e: key.e }] };
  }

  return (request, target, respond) => {
    const path = target.split("?", 1)[0] ?? "";
    if (!path.startsWith(prefix) || !path.endsWith(SUFFIX) || path.length < prefix.length + SUFFIX.length) return false;
    const send = (status: number, document: object): void => {
      const body = JSON.stringify(document);
      const headers = {
        "content-type": "application/json",
        "content-length": `${body.length}`,
        "cache-control": status >= 500 ? "no-store" : cacheControl,
        "access-control-allow-origin": "*",
        "x-content-type-options": "nosniff",
        ...(status === 405 && { allow: "GET, HEAD" }),
      };
      respond(status, headers, body);
    };
    if (request.method !== "GET" && request.method !== "HEAD") send(405, ERRORS[405]);
    else {
      find(path.slice(prefix.length, -SUFFIX.length))
        .then(
          (document) => send(document ? 200 : 404, document ?? ERRORS[404]),
          (error) => {
            const status = error instanceof StoreUnavailableError ? 503 : 500;
            send(status, ERRORS[status]);
            onError?.(error, status, request);
          },
        )
        // Only the answer itself can fail here, when the client has gone.
        .catch(() => {});
    }
    return true;
  };
}
