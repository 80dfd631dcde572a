// Keyward without its endpoints. This folder wires the config, the key providers and the store to the decision, and
// adds all that may wait: for an unknown key, for a turn in a batch, for a reload. Nothing here knows of HTTP or
// Connect; `server/` calls the `Service` below.

import type { Registry } from "prom-client";
import type { Config } from "../config/schema.js";
import { API_KEYS_ISSUER } from "../decision/issuers.js";
import { hasUsableKeys } from "../keys/snapshot.js";
import { createDecisionTelemetry } from "../telemetry/decision-telemetry.js";
import type { Logs } from "../telemetry/log.js";
import type { Cancel, Clock } from "../util/clock.js";
import { createNotifier } from "../util/notifier.js";
import { createBulkVerifier, type VerifyMany } from "./bulk-verifier.js";
import { assessHealth, type DependencyHealth, type Health } from "./health.js";
import { awaitFirstLoad, closeIssuers, type OpenKeyProvider, openIssuers } from "./issuers.js";
import { createKeyDirectory, type KeyDirectory } from "./key-directory.js";
import { createKeyWatch, type WatchKeys } from "./key-watch.js";
import { registerServiceMetrics } from "./metrics.js";
import { createState, type State } from "./state.js";
import { openStorage, type Storage } from "./storage.js";
import { createVerifier, type Verify } from "./verifier.js";

/** What differs between a process that runs alone and one worker among several. */
export interface Host {
  readonly clock: Clock;
  readonly logs: Logs;
  readonly registry: Registry;
  readonly openKeyProvider: OpenKeyProvider;
  /** The metrics of the whole service, in Prometheus' text format. */
  metrics(): Promise<string>;
  /** Resolves when the other workers have caught up with the store. */
  syncWorkers(): Promise<void>;
  redisHealth(): DependencyHealth | undefined;
}

/** All that an endpoint may call. */
export interface Service extends KeyDirectory {
  readonly host: Host;
  readonly storage: Storage | undefined;
  state(): State;
  readonly verify: Verify;
  readonly verifyMany: VerifyMany;
  readonly watchKeys: WatchKeys;
  health(): Health;
  /** Swaps in a new config, once the keys of its new sources have been tried. */
  reload(config: Config): Promise<void>;
  /** From now on it reports that it is not ready. */
  beginDrain(): void;
  close(): Promise<void>;
}

/** The one place that wires the parts together. */
export async function createService(config: Config, host: Host): Promise<Service> {
  const { clock, logs, registry } = host;
  const storage = await openStorage(config, clock, logs);
  let current = await createState(config, await openIssuers(config.issuers, host.openKeyProvider), storage);
  let draining = false;
  const state = (): State => current;

  const changed = createNotifier();
  const follow = (): Cancel[] =>
    [...current.issuers.values()].map(({ keyProvider }) => keyProvider.subscribe(changed.notify));
  let following = follow();
  storage?.revocationCache.subscribe(changed.notify);
  const warnOfOrphans = orphanWarner(state, storage, logs);
  storage?.revocationCache.subscribe(warnOfOrphans);
  warnOfOrphans();

  const telemetry = createDecisionTelemetry(registry, logs, clock);
  const verify = createVerifier({ state, apiKeys: storage?.apiKeys, clock, telemetry });

  const service: Service = {
    host,
    storage,
    state,
    verify,
    verifyMany: createBulkVerifier(verify, telemetry),
    ...createKeyDirectory(state, storage?.apiKeys, clock),
    watchKeys: createKeyWatch({ state, subscribe: changed.subscribe, clock }),
    health() {
      const nowMs = clock.now();
      // A service that is not ready gets no requests, so the probe itself has to start the refresh that heals it.
      for (const { keyProvider } of current.issuers.values())
        if (!hasUsableKeys(keyProvider.snapshot(), nowMs)) keyProvider.use(nowMs);
      return assessHealth({
        state: current,
        revocationCache: storage?.revocationCache,
        redis: host.redisHealth(),
        draining,
        nowMs,
      });
    },
    async reload(next) {
      const previous = current;
      const issuers = await openIssuers(next.issuers, host.openKeyProvider, previous.issuers);
      await Promise.all([...issuers.values()].map(({ keyProvider }) => awaitFirstLoad(keyProvider, clock)));
      current = await createState(next, issuers, storage, previous);
      if ((current.cache?.signatures.capacity ?? 0) !== next.cacheTokens)
        logs.log.error(
          { event: "cache_not_resized" },
          "there is not enough memory for cache.tokens, so the size stays",
        );
      for (const stop of following) stop();
      following = follow();
      changed.notify();
      warnOfOrphans();
      await closeIssuers(previous.issuers, issuers);
    },
    beginDrain() {
      draining = true;
    },
    async close() {
      telemetry.close();
      await Promise.all([closeIssuers(current.issuers), storage?.close()]);
    },
  };
  registerServiceMetrics(service, registry);
  return service;
}

/** Revocations go by the issuer's name, so renaming an issuer lifts them. Warns once for each config. */
function orphanWarner(state: () => State, storage: Storage | undefined, { log }: Logs): () => void {
  let checked: State | undefined;
  return () => {
    if (!storage?.revocationCache.loaded || checked === state()) return;
    checked = state();
    const named = new Set(Array.from(storage.revocationCache.revocations().values(), ({ issuer }) => issuer));
    for (const issuer of named) {
      if (issuer === API_KEYS_ISSUER || checked.issuers.has(issuer)) continue;
      log.warn(
        { event: "orphaned_revocations", issuer },
        "the store has revocations for an issuer that the config lacks; if it was renamed, they no longer hold",
      );
    }
  };
}
