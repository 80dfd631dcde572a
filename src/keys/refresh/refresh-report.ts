import type { KeySnapshot } from "../snapshot.js";
import type { Breaker } from "./circuit-breaker.js";

/** What started a refresh. `peer`: another replica fetched, and this one took over the outcome. */
export type Trigger = "start" | "schedule" | "demand" | "unknown_kid" | "source_changed" | "admin" | "peer";

/** What logs, metrics and traces are told of each refresh. */
export interface RefreshReport {
  readonly trigger: Trigger;
  readonly requestId: string;
  readonly durationMs: number;
  readonly previous: KeySnapshot;
  readonly snapshot: KeySnapshot;
  readonly previousBreaker: Breaker;
  readonly breaker: Breaker;
}
