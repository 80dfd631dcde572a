import type { Service } from "../../service/service.js";
import { type Cancel, every } from "../../util/clock.js";
import { coalesce } from "../../util/coalesce.js";
import { describeError } from "../../util/errors.js";
import { type Exchange, type ReplyHeaders, sendProblem } from "../http/exchange.js";
import type { Quota } from "../limits.js";
import { type Bytes, HIGH_WATER_BYTES } from "../transport/call.js";
import type { Access } from "./access.js";
import { createReporter } from "./report.js";

const REPORT_PERIOD_MS = 1000;
/** A stream outlives an admin's token that expired or was revoked by no more than this. */
export const RECHECK_PERIOD_MS = 15_000;

export type ServeStream = (exchange: Exchange, headers: ReplyHeaders) => void;

/** Reports as lines of JSON. One report serves all readers, and none is made while there is no reader. */
export function createReportStream(service: Service, access: Access, subscribers: Quota): ServeStream {
  const { clock, logs } = service.host;
  const report = createReporter(service);
  const readers = new Set<(line: Bytes) => void>();
  let stopReports: Cancel | undefined;

  const publish = coalesce(async () => {
    try {
      const line = Buffer.from(`${JSON.stringify(await report())}\n`).toString("latin1");
      for (const reader of readers) reader(line);
    } catch (error) {
      logs.log.error({ event: "fault", ...describeError(error) }, "the status report could not be made");
    }
  });

  return (exchange, headers) => {
    const { call } = exchange;
    const { closing } = call;
    // The caller may have left while its credential was checked, and then no event is left to free its place.
    if (call.closed) return;
    if (closing.aborted) return void sendProblem(exchange, 503, "the connection is closing", headers);
    if (!subscribers.take(1)) return void sendProblem(exchange, 503, "there are too many subscribers", headers);

    const isBlocked = (): boolean => call.unsent() >= HIGH_WATER_BYTES;
    // Nothing is queued for a slow reader: the next report holds all that it missed.
    const reader = (line: Bytes): void => {
      if (!isBlocked()) call.write(line);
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
      if (isBlocked()) call.reset("cancelled");
      else call.end();
    }

    const all = { ...headers, "content-type": "application/x-ndjson", "x-accel-buffering": "no" };
    call.begin(200, Object.entries(all).flat());
    call.onClose(end);
    closing.addEventListener("abort", end);
    readers.add(reader);
    // Later readers wait for the next report, so that connecting over and over makes no work.
    if (readers.size > 1) return;
    stopReports = every(clock, REPORT_PERIOD_MS, publish);
    void publish();
  };
}
