import { Counter, Gauge, type Registry } from "prom-client";
import { REVOCATION_KINDS } from "../store/store.js";
import type { Health } from "./health.js";
import type { State } from "./state.js";
import type { Storage } from "./storage.js";

interface MetricSources {
  readonly storage: Storage | undefined;
  state(): State;
  health(): Health;
}

/** Metrics that are read from the service at each scrape. `aggregator` says how those of several workers combine. */
export function registerServiceMetrics({ state, storage, health }: MetricSources, registry: Registry): void {
  const registers = [registry];
  const gauge = (name: string, help: string, aggregator: "sum" | "min", read: () => number): void => {
    const metric: Gauge = new Gauge({ name, help, aggregator, registers, collect: () => metric.set(read()) });
  };
  gauge("keyward_ready", "1 when ready", "min", () => Number(health().status !== "not serving"));
  gauge("keyward_token_cache_bytes", "Estimated size of the token cache", "sum", () => state().cache?.bytes() ?? 0);
  gauge(
    "keyward_token_cache_tokens",
    "Tokens that the cache remembers",
    "sum",
    () => state().cache?.signatures.size ?? 0,
  );
  new Counter({
    name: "keyward_token_cache_lookups_total",
    help: "Look-ups in the token cache; a hit needed no signature check",
    labelNames: ["result"],
    registers,
    collect() {
      const { hits = 0, misses = 0 } = state().cache?.stats ?? {};
      this.reset();
      this.inc({ result: "hit" }, hits);
      this.inc({ result: "miss" }, misses);
    },
  });
  if (state().config.redis)
    gauge("keyward_redis_up", "1 when Redis answers", "min", () => Number(health().redis?.lastError === ""));
  if (!storage) return;
  gauge("keyward_store_up", "1 when the store answers and is whole", "min", () =>
    Number(health().store?.status === "serving"),
  );
  new Gauge({
    name: "keyward_revocations",
    help: "Revocations in force",
    labelNames: ["kind"],
    aggregator: "max",
    registers,
    collect() {
      for (const kind of REVOCATION_KINDS) this.set({ kind }, storage.revocationCache.revocations().count(kind));
    },
  });
}
