import { type OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { Writable } from "node:stream";
import type { Service } from "../../service/service.js";
import { type Cancel, every } from "../../util/clock.js";
import { coalesce } from "../../util/coalesce.js";
import { describeError } from "../../util/errors.js";
import { type Exchange, isHttp2, sendProblem } from "../http/exchange.js";
import type { Quota } from "../limits.js";
import type { Access } from "./access.js";
import { createReporter } from "./report.js";

const REPORT_PERIOD_MS = 1000;
/** A stream outlives an admin's token that expired or was revoked by no more than this. */
export const RECHECK_PERIOD_MS = 15_000;

export type ServeStream = (exchange: Exchange, headers: OutgoingHttpHeaders) => void;

/** Reports as lines of JSON. One report serves all readers, and none is made while there is no reader. */
export function createReportStream(service: Service, access: Access, subscribers: Quota): ServeStream {
  const { clock, logs } = service.host;
  const report = createReporter(service);
  const readers = new Set<(line: string) => void>();
  let stopReports: Cancel | undefined;

  const publish = coalesce(async () => {
    try {
      const line = `${JSON.stringify(await report())}\n`;
      for (const reader of readers) reader(line);
    } catch (error) {
      logs.log.error({ event: "fault", ...describeError(error) }, "the status report could not be made");
    }
  });

  return (exchange, headers) => {
    const { request, response, closing } = exchange;
    // The caller may have left while its credential was checked, and then no event is left to free its place.
    if (isHttp2(request) ? request.stream.destroyed : request.socket.destroyed) return;
    if (closing.aborted) return void sendProblem(exchange, 503, "the connection is closing", headers);
    if (!subscribers.take(1)) return void sendProblem(exchange, 503, "there are too many subscribers", headers);

    const body: Writable = response;
    let blocked = false;
    // Nothing is queued for a slow reader: the next report holds all that it missed.
    const reader = (line: string): void => {
      if (!blocked) blocked = !body.write(line);
    };
    const stopChecks = every(clock, RECHECK_PERIOD_MS, () => {
      // A token that cannot be checked just now ends the stream too.
      access(exchange, "WatchStatus", true).then((refusal) => refusal && end(), end);
    });
    function end(): void {
      if (!readers.delete(reader)) return;
      subscribers.give(1);
      stopChecks();
      if (readers.size === 0) stopReports?.();
      closing.removeEventListener("abort", end);
      if (blocked) body.destroy();
      else body.end();
    }

    response.writeHead(200, { ...headers, "content-type": "application/x-ndjson", "x-accel-buffering": "no" });
    if (response instanceof ServerResponse) response.flushHeaders();
    body.on("drain", () => {
      blocked = false;
    });
    body.once("close", end);
    // A pipelined response that never got its turn on the connection does not close; its request does.
    if (!isHttp2(request)) request.once("close", () => request.socket.destroyed && end());
    closing.addEventListener("abort", end);
    readers.add(reader);
    // Later readers wait for the next report, so that connecting over and over makes no work.
    if (readers.size > 1) return;
    stopReports = every(clock, REPORT_PERIOD_MS, publish);
    void publish();
  };
}
