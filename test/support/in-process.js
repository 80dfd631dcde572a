import { pino } from "pino";
import { Registry } from "prom-client";
import { createKeyManager } from "../../dist/src/process/key-manager.js";
import { createDispatcher } from "../../dist/src/server/dispatch.js";
import { listen } from "../../dist/src/server/transport/listener.js";
import { createService } from "../../dist/src/service/service.js";
import { systemClock } from "../../dist/src/util/clock.js";
import { defer } from "./cleanup.js";
import { WITH_HTTP2 } from "./http2.js";
import { configOf } from "./world.js";

/** The service inside the test's own process. `serve` opens a port for a `ListenerRoutes`; `errors` are the errors it logged. */
export async function startInProcess(settings) {
  const config = await configOf({ ...WITH_HTTP2, ...settings });
  const errors = [];
  const log = pino({ level: "error" }, { write: (line) => errors.push(line) });
  const basics = { clock: systemClock, logs: { log, audit: log }, registry: new Registry() };
  const service = await createService(config, { ...basics, ...(await createKeyManager(config, basics)) });
  defer(service.close);
  async function serve(routes, options) {
    const listener = await listen({
      address: { host: "127.0.0.1", port: 0 },
      maxConnectionAgeMs: 0,
      http2: config.http2,
      clock: systemClock,
      onCall: createDispatcher(routes, log),
      onPeerError() {},
      onFault: (error) => log.error(error),
      onAcceptError: (error) => log.error(error),
      ...options,
    });
    defer(() => listener.drain(0));
    return listener.url;
  }
  return { service, serve, errors };
}
