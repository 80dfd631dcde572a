import type { Config } from "../config/schema.js";
import { type ApiKeyCache, createApiKeyCache } from "../store/api-key-cache.js";
import { openStore } from "../store/open.js";
import { createRevocationCache, type RevocationCache } from "../store/revocation-cache.js";
import type { Store } from "../store/store.js";
import type { Logs } from "../telemetry/log.js";
import { type Clock, within } from "../util/clock.js";

/** A worker gets requests as soon as it listens, ready or not, so a Redis that answers is read first. */
const FIRST_LOAD_WAIT_MS = 5000;

/** The store, and what is kept of it in memory. */
export interface Storage {
  readonly store: Store;
  readonly revocationCache: RevocationCache;
  readonly apiKeys: ApiKeyCache;
  close(): Promise<void>;
}

/** Undefined when there is no store. A SQLite file that cannot be read is an error; a Redis that is down is waited for. */
export async function openStorage(config: Config, clock: Clock, { log }: Logs): Promise<Storage | undefined> {
  const store = await openStore(config, { tolerateOutage: true });
  if (!store) return undefined;
  const apiKeys = createApiKeyCache({
    store: { getApiKeys: (kids) => revocationCache.getApiKeys(kids) },
    clock,
    revocationCache: () => revocationCache,
    maxStaleMs: config.apiKeys?.maxStaleMs ?? 0,
  });
  const revocationCache = createRevocationCache({
    store,
    clock,
    onApiKeyChange: apiKeys.forget,
    onStatus({ error, lost }) {
      if (error) log.error({ event: "store_failed", error: error.message }, "the store cannot be read");
      else if (lost > 0)
        log.error({ event: "store_lost_data", lost }, "the store has lost revocations; they hold here until a restart");
      else log.info({ event: "store_recovered" }, "the store is in order");
    },
  });
  const close = (): Promise<void> => {
    revocationCache.close();
    return store.close();
  };
  const firstLoad = revocationCache.sync();
  if (config.store?.kind !== "sqlite") await within(clock, FIRST_LOAD_WAIT_MS, firstLoad).catch(() => {});
  else {
    await firstLoad.catch(async (error) => {
      await close();
      throw error;
    });
  }
  return { store, revocationCache, apiKeys, close };
}
