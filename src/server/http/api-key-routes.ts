import { randomUUID } from "node:crypto";
import type { Service } from "../../service/service.js";
import { createApiKeyAnswerer } from "../../store/api-key-route.js";
import { asStoreError } from "../../store/store.js";
import type { Call } from "../transport/call.js";
import { type Route, requestIdOf } from "./exchange.js";

/** In an outage every request fails, so failures are logged no more often than this, with their count. */
const LOG_PERIOD_MS = 1000;

/** The per-key JWKS route, over the cache of API keys. */
export function createApiKeyRoutes({ state, storage, host }: Service): Route {
  const { apiKeys } = state().config;
  if (!apiKeys || !storage) return () => false;
  let failures = 0;
  let quietUntilMs = 0;
  const answer = createApiKeyAnswerer<Call>({
    store: storage.apiKeys,
    basePath: apiKeys.basePath,
    maxAgeSeconds: apiKeys.maxAgeMs / 1000,
    onError(error, status, request) {
      failures++;
      if (host.clock.now() < quietUntilMs) return;
      const entry = { event: "api_key_route_failed", "x-request-id": requestIdOf(request.headers) ?? randomUUID() };
      host.logs.log.error(
        { ...entry, status, failures, error: asStoreError(error).message },
        "an API key could not be read",
      );
      quietUntilMs = host.clock.now() + LOG_PERIOD_MS;
      failures = 0;
    },
  });
  return ({ call }) =>
    answer(call, call.target, (status, headers, body) => call.reply(status, Object.entries(headers).flat(), body));
}
