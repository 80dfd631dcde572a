// The entry point of a worker: it serves, with the keys that the primary sends it.
import { setTimeout as sleep } from "node:timers/promises";
import { Registry } from "prom-client";
import { readEnvironment } from "../../config/environment.js";
import type { Config } from "../../config/schema.js";
import { otlpProtocol } from "../../config/tracing.js";
import type { DependencyHealth } from "../../service/health.js";
import { keyProviderId, type OpenKeyProvider } from "../../service/issuers.js";
import type { Host, Service } from "../../service/service.js";
import { POLL_MS } from "../../store/revocation-cache.js";
import { StoreUnavailableError } from "../../store/store.js";
import { openLogs } from "../../telemetry/log.js";
import { systemClock, within } from "../../util/clock.js";
import { errorCode } from "../../util/errors.js";
import { reloadService, startServing } from "../replica.js";
import { createChannel, type Port } from "./channel.js";
import { ANSWER_TIMEOUT_MS, type KeyProviderState, type PrimaryMethods, type WorkerMethods } from "./protocol.js";
import { createRemoteKeyProvider, type RemoteKeyProvider } from "./remote-key-provider.js";

/** Below the primary's timeout, so that a slow store is reported as that, and not taken for a stuck worker. */
const SYNC_TIMEOUT_MS = ANSWER_TIMEOUT_MS - 1000;

const registry = new Registry();
const states = new Map<string, KeyProviderState>();
const keyProviders = new Map<string, RemoteKeyProvider>();
let redisHealth: DependencyHealth | undefined;
let stopping = false;
let serving: Service | undefined;
/** Set while `takeOver` keeps it from listening. `next` is a config that came meanwhile. */
let held: { readonly service: Service; next?: Config | undefined } | undefined;
let onHeld = (): void => {};
const holding = new Promise<void>((resolve) => {
  onHeld = resolve;
});

async function sync(): Promise<void> {
  const opened = Promise.race([holding, started]).then(async () => held ?? (await started));
  const synced = opened.then(({ service }) => service.storage?.revocationCache.sync()).then(() => true);
  if (!(await within(systemClock, SYNC_TIMEOUT_MS, synced)))
    throw new StoreUnavailableError("a worker could not read the store in time");
}

/**
 * A new worker must decide as the others do. So it does not listen until it and they can read the store, and it copies
 * from them any revocations that the store has lost.
 */
async function takeOver(service: Service): Promise<void> {
  const revocationCache = service.storage?.revocationCache;
  if (!revocationCache) return;
  held = { service };
  onHeld();
  for (let tries = 0; ; tries++) {
    try {
      const handoverStates = await primary.ask(3 * ANSWER_TIMEOUT_MS, "handoverStates");
      for (const handoverState of handoverStates) revocationCache.inherit(handoverState);
      if (handoverStates.length > 0) await revocationCache.sync();
      break;
    } catch {
      if (tries === 0) service.host.logs.log.warn({ event: "worker_waiting" }, "a new worker waits for the store");
      await sleep(POLL_MS);
    }
  }
  for (let { next } = held; next; { next } = held) {
    held.next = undefined;
    await reloadService(service, next);
  }
  held = undefined;
}

const methods: WorkerMethods = {
  keyProvider(id, state) {
    states.set(id, state);
    keyProviders.get(id)?.update(state);
  },
  redisHealth(health) {
    redisHealth = health;
  },
  async reload(config) {
    await Promise.race([holding, started]);
    if (held) {
      held.next = config;
      return;
    }
    const { reload, service } = await started;
    // The TLS files may have changed since the primary checked them. The primary closes the old key providers whatever
    // happens here, so staying on the old config would mean trusting keys that nothing refreshes.
    await reload(config).catch(async (error) => {
      await reloadService(service, config);
      const line = { event: "tls_reload_failed", error: errorCode(error) };
      service.host.logs.log.error(line, "this worker has the new config, but keeps its old certificate");
    });
  },
  sync,
  async handoverState() {
    const revocationCache = serving?.storage?.revocationCache;
    if (!revocationCache?.loaded) return undefined;
    await sync();
    return revocationCache.handoverState();
  },
  metrics: async () => (held ? [] : registry.getMetricsAsJSON()),
  stop() {
    if (!serving) process.exit(0);
    if (stopping) return;
    stopping = true;
    void started
      .then(({ stop, service }) => stop().then(service.host.logs.tracing?.close))
      .finally(() => process.exit(0));
  },
};
const primary = createChannel<PrimaryMethods>(process as Port, methods);

const openKeyProvider: OpenKeyProvider = async (issuer) => {
  const id = keyProviderId(issuer);
  const onClose = (): void => {
    keyProviders.delete(id);
    states.delete(id);
  };
  const keyProvider = createRemoteKeyProvider({ id, settings: issuer.refresh, primary, clock: systemClock, onClose });
  const state = states.get(id);
  if (state) keyProvider.update(state);
  keyProviders.set(id, keyProvider);
  return keyProvider;
};

const started = primary.ask(4 * ANSWER_TIMEOUT_MS, "hello").then(async (config) => {
  const logs = await openLogs(config.logLevel, otlpProtocol(readEnvironment()));
  const host: Host = {
    clock: systemClock,
    logs,
    registry,
    openKeyProvider,
    redisHealth: () => redisHealth,
    metrics: () => primary.ask(2 * ANSWER_TIMEOUT_MS, "metrics"),
    syncWorkers: () => primary.ask(3 * ANSWER_TIMEOUT_MS, "syncWorkers"),
  };
  const replica = await startServing(config, host, takeOver);
  serving = replica.service;
  return replica;
});

// A terminal or a service manager signals the whole group; only the primary reloads.
process.on("SIGHUP", () => {});
process.on("SIGINT", methods.stop);
process.on("SIGTERM", methods.stop);

try {
  primary.tell("listening", (await started).addresses);
} catch (error) {
  await primary.ask(ANSWER_TIMEOUT_MS, "cannotStart", (error as Error).message).finally(() => process.exit(1));
}
