import { Registry } from "prom-client";
import type { Service } from "../../service/service.js";
import { type Exchange, type Route, refuseWrites, send } from "./exchange.js";

const TEXT = { "content-type": "text/plain; charset=utf-8" };

export function createProbeRoutes(service: Service): Route {
  return (exchange) => {
    if (exchange.path === "/healthz") return refuseWrites(exchange) || send(exchange, 200, TEXT, "ok\n");
    if (exchange.path !== "/readyz") return false;
    const { notReady } = service.health();
    return (
      refuseWrites(exchange) ||
      send(exchange, notReady ? 503 : 200, TEXT, notReady ? `not ready: ${notReady}\n` : "ready\n")
    );
  };
}

export function createMetricsRoute({ host }: Service): Route {
  const serve = async (exchange: Exchange): Promise<void> =>
    void send(exchange, 200, { "content-type": Registry.PROMETHEUS_CONTENT_TYPE }, await host.metrics());
  return (exchange) => exchange.path === "/metrics" && (refuseWrites(exchange) || serve(exchange));
}
