import type { Environment } from "./environment.js";
import { ConfigError } from "./errors.js";

const PROTOCOLS = ["http/protobuf", "http/json", "grpc"] as const;

export type OtlpProtocol = (typeof PROTOCOLS)[number];

/** How traces are exported; undefined when they are not. OpenTelemetry reads its other variables itself. */
export function otlpProtocol(env: Environment): OtlpProtocol | undefined {
  const read = (name: string): string => env[name]?.trim().toLowerCase() ?? "";
  const exporter = read("OTEL_TRACES_EXPORTER");
  if (read("OTEL_SDK_DISABLED") === "true" || exporter === "none") return undefined;
  if (exporter !== "" && exporter !== "otlp") throw new ConfigError(["OTEL_TRACES_EXPORTER: must be otlp or none"]);
  if (exporter + read("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") + read("OTEL_EXPORTER_OTLP_ENDPOINT") === "")
    return undefined;
  const variable = ["OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "OTEL_EXPORTER_OTLP_PROTOCOL"].find(read);
  const protocol = variable === undefined ? PROTOCOLS[0] : PROTOCOLS.find((known) => known === read(variable));
  if (!protocol) throw new ConfigError([`${variable}: must be one of ${PROTOCOLS.join(", ")}`]);
  return protocol;
}
