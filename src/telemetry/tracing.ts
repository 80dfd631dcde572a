import { AsyncLocalStorage } from "node:async_hooks";
import type { IncomingHttpHeaders } from "node:http";
import { defaultTextMapGetter, ROOT_CONTEXT, type Span, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import { setGlobalErrorHandler, W3CTraceContextPropagator } from "@opentelemetry/core";
import { defaultResource, detectResources, envDetector, resourceFromAttributes } from "@opentelemetry/resources";
import { BasicTracerProvider, BatchSpanProcessor } from "@opentelemetry/sdk-trace-base";
import type { Logger } from "pino";
import type { OtlpProtocol } from "../config/tracing.js";
import type { Decision } from "../decision/decision.js";
import type { RefreshReport } from "../keys/refresh/refresh-report.js";
import { systemClock, within } from "../util/clock.js";
import { errorCode } from "../util/errors.js";
import { VERSION } from "../util/version.js";

export interface TracedRequest {
  /** From a closed set, never from the request's own text. */
  readonly name: string;
  readonly attributes: Readonly<Record<string, string | undefined>>;
  readonly headers: IncomingHttpHeaders;
  /** Takes a listener for the end of the request, which ends the span. */
  readonly onEnd: (listener: () => void) => void;
  /** Asked at the end. */
  readonly statuses: () => { readonly http: number | undefined; readonly grpc: number | undefined };
}

/** Spans hold no token and no claim. This module is loaded only when tracing is on. */
export interface Tracing {
  request(request: TracedRequest, serve: () => void): void;
  /** Notes a decision on the span of the request that is being served. */
  decided(decision: Decision): void;
  refreshed(issuer: string, report: RefreshReport): void;
  /** Sends the spans that are left. */
  close(): Promise<void>;
}

const EXPORTERS = {
  "http/protobuf": () => import("@opentelemetry/exporter-trace-otlp-proto"),
  "http/json": () => import("@opentelemetry/exporter-trace-otlp-http"),
  grpc: () => import("@opentelemetry/exporter-trace-otlp-grpc"),
};
/** A collector that is down must neither hold up a shutdown nor fill the log. */
const FLUSH_TIMEOUT_MS = 2000;
const ERROR_LOG_PERIOD_MS = 60_000;
/** The gRPC codes of server errors: unknown, deadline exceeded, unimplemented, internal, unavailable, data loss. */
const SERVER_ERRORS = new Set([2, 4, 12, 13, 14, 15]);

export async function startTracing(protocol: OtlpProtocol, log: Logger): Promise<Tracing> {
  const { OTLPTraceExporter } = await EXPORTERS[protocol]();
  const provider = new BasicTracerProvider({
    resource: defaultResource()
      .merge(resourceFromAttributes({ "service.name": "keyward", "service.version": VERSION }))
      .merge(detectResources({ detectors: [envDetector] })),
    spanProcessors: [new BatchSpanProcessor(new OTLPTraceExporter())],
  });
  const tracer = provider.getTracer("keyward", VERSION);
  const propagator = new W3CTraceContextPropagator();
  const active = new AsyncLocalStorage<Span>();
  let quietUntilMs = 0;
  setGlobalErrorHandler((error) => {
    if (performance.now() < quietUntilMs) return;
    quietUntilMs = performance.now() + ERROR_LOG_PERIOD_MS;
    log.warn({ event: "trace_export_failed", error: errorCode(error) }, "spans could not be exported");
  });

  return {
    request({ name, attributes, headers, onEnd, statuses }, serve) {
      const parent = propagator.extract(ROOT_CONTEXT, headers, defaultTextMapGetter);
      const span = tracer.startSpan(name, { kind: SpanKind.SERVER, attributes }, parent);
      onEnd(() => {
        const { http, grpc } = statuses();
        span.setAttributes({ "http.response.status_code": http, "rpc.grpc.status_code": grpc });
        if ((http ?? 0) >= 500 || SERVER_ERRORS.has(grpc ?? 0)) span.setStatus({ code: SpanStatusCode.ERROR });
        span.end();
      });
      active.run(span, serve);
    },
    decided({ allow, mode, reason, principal }) {
      const attributes = {
        "keyward.allow": allow,
        "keyward.mode": mode,
        "keyward.reason": reason,
        "keyward.issuer": principal?.issuer,
      };
      active.getStore()?.setAttributes(attributes);
    },
    refreshed(issuer, { trigger, requestId, durationMs, snapshot }) {
      // A scheduled refresh inherits the context of whichever request once set its timer.
      const cause = trigger === "schedule" ? undefined : active.getStore();
      const attributes = { "keyward.issuer": issuer, "keyward.trigger": trigger, "keyward.request_id": requestId };
      const parent = cause ? trace.setSpan(ROOT_CONTEXT, cause) : ROOT_CONTEXT;
      const endTime = Date.now();
      const span = tracer.startSpan(
        "refresh keys",
        { kind: SpanKind.CLIENT, attributes, startTime: endTime - durationMs },
        parent,
      );
      if (snapshot.failure) span.setStatus({ code: SpanStatusCode.ERROR, message: snapshot.failure.message });
      span.end(endTime);
    },
    close: () =>
      within(
        systemClock,
        FLUSH_TIMEOUT_MS,
        provider.shutdown().catch(() => {}),
      ),
  };
}
