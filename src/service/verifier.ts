import { type DecisionRequest, decide } from "../decision/decide.js";
import type { Decision } from "../decision/decision.js";
import { DENY } from "../decision/denials.js";
import type { DecisionContext, MissingInput } from "../decision/trust-store.js";
import type { KeyWait } from "../keys/key-provider.js";
import type { ApiKeyCache } from "../store/api-key-cache.js";
import type { DecisionTelemetry } from "../telemetry/decision-telemetry.js";
import type { Clock } from "../util/clock.js";
import type { State } from "./state.js";

/** A promise only when the request has to wait for a key. It never rejects. */
export type Outcome = Decision | Promise<Decision>;

export type Verify = (request: DecisionRequest, requestId?: string) => Outcome;

export interface VerifierOptions {
  readonly state: () => State;
  readonly apiKeys: ApiKeyCache | undefined;
  readonly clock: Clock;
  readonly telemetry: Pick<DecisionTelemetry, "decided" | "missed">;
}

/** Of the tokens of all requests that wait; their number is bounded where they wait. */
const MAX_WAITING_BYTES = 64 * 1024 * 1024;

/** Wraps the decision in all that waits: it supplies what a decision wanted, and asks once more. */
export function createVerifier({ state, apiKeys, clock, telemetry }: VerifierOptions): Verify {
  let waitingBytes = 0;

  function supply(missing: MissingInput, requestId: string | undefined): KeyWait {
    if (missing.kind === "doubt")
      return void state().issuers.get(missing.issuer)?.keyProvider.recheckKid(missing.kid, requestId);
    telemetry.missed(missing, requestId);
    if (waitingBytes > MAX_WAITING_BYTES) return "overloaded";
    if (missing.kind === "api-key") return apiKeys?.load(missing.kid);
    return state().issuers.get(missing.issuer)?.keyProvider.awaitKid(missing.kid, requestId);
  }

  async function decideAfter(
    wait: Promise<void>,
    request: DecisionRequest,
    startMs: number,
    requestId: string | undefined,
  ): Promise<Decision> {
    const before = state();
    waitingBytes += request.token.length;
    await wait;
    waitingBytes -= request.token.length;
    const { trustStore, cache } = state();
    const context: DecisionContext = { trustStore, nowMs: clock.now() };
    const decision = decide(request, context, cache);
    // A reload has closed the feed that the request was waiting for, and the new one has not been asked.
    const again = state() !== before && context.missing && supply(context.missing, requestId);
    if (again instanceof Promise) return decideAfter(again, request, startMs, requestId);
    telemetry.decided(decision, performance.now() - startMs, requestId);
    return decision;
  }

  return (request, requestId) => {
    const startMs = performance.now();
    const { trustStore, cache, issuers } = state();
    const context: DecisionContext = {
      trustStore,
      nowMs: clock.now(),
      onStep: undefined,
      issuer: undefined,
      missing: undefined,
    };
    let decision = decide(request, context, cache);
    const wait = context.missing && supply(context.missing, requestId);
    if (context.issuer !== undefined) issuers.get(context.issuer)?.keyProvider.use(context.nowMs, requestId);
    if (wait === "overloaded") decision = DENY.overloaded;
    else if (wait) return decideAfter(wait, request, startMs, requestId);
    telemetry.decided(decision, performance.now() - startMs, requestId);
    return decision;
  };
}
