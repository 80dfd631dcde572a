import { setTimeout as sleep } from "node:timers/promises";
import { Code, ConnectError, type ServiceImpl } from "@connectrpc/connect";
import {
  type Health,
  HealthCheckResponse_ServingStatus as ServingStatus,
} from "../../../gen/grpc/health/v1/health_pb.js";
import type { Service } from "../../service/service.js";
import type { Quota } from "../limits.js";
import { beginStream } from "./call.js";

/** Polled, since readiness also changes with nothing but the time. */
const WATCH_PERIOD_MS = 250;

/** The empty name is the whole server. Every service is as ready as the whole. */
export function createGrpcHealth(
  service: Service,
  names: readonly string[],
  subscribers: Quota,
): ServiceImpl<typeof Health> {
  function statusOf(name: string): ServingStatus {
    if (name !== "" && !names.includes(name)) return ServingStatus.SERVICE_UNKNOWN;
    return service.health().status === "not serving" ? ServingStatus.NOT_SERVING : ServingStatus.SERVING;
  }
  return {
    check(request) {
      const status = statusOf(request.service);
      if (status === ServingStatus.SERVICE_UNKNOWN)
        throw new ConnectError("service: is not served here", Code.NotFound);
      return { status };
    },
    list() {
      const status = statusOf("");
      return { statuses: Object.fromEntries(["", ...names].map((name) => [name, { status }])) };
    },
    async *watch(request, context) {
      const { signal } = beginStream(context, subscribers, { idles: false });
      for (let last: ServingStatus | undefined; ; ) {
        // Looked at once more after the abort, so that a watcher hears NOT_SERVING before a shutdown ends its stream.
        const ended = signal.aborted;
        const status = statusOf(request.service);
        if (status !== last) yield { status };
        last = status;
        if (ended) throw signal.reason;
        await sleep(WATCH_PERIOD_MS, undefined, { signal }).catch(() => {});
      }
    },
  };
}
