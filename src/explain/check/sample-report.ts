import type { State } from "../../service/state.js";
import { MAPPED_FIELDS, type MappedField, mapField } from "../../token/claim-mapping.js";
import { parseToken } from "../../token/parse.js";
import { type ExplainOptions, explainToken } from "../explain.js";
import { describeMappings } from "../mapping-report.js";
import { unwrapToken } from "../unwrap-token.js";

/** Plain JSON. */
export interface SampleReport {
  /** The token is allowed. */
  readonly ok: boolean;
  /** What each mapping gives for the token. Empty if it is of no configured issuer. */
  readonly mapped: Partial<Record<MappedField, string | readonly string[]>>;
  readonly error: string;
  readonly fix: string;
  readonly warnings: readonly string[];
}

/** Tries a config's rules and mappings on one token. */
export async function trySample(pasted: string, state: State, options?: ExplainOptions): Promise<SampleReport> {
  const { allow, reason, detail, fix, notes } = await explainToken(pasted, state, options);
  const claims = parseToken(unwrapToken(pasted).token)?.claims ?? {};
  const mapping = state.trustStore.issuers.find(claims)?.claims;
  const mapped = mapping
    ? Object.fromEntries(MAPPED_FIELDS.map((field) => [field, mapField(claims, mapping, field)]))
    : {};
  const idle = (mapping ? describeMappings(mapping) : []).filter(({ field }) => mapped[field]?.length === 0);
  return {
    ok: allow,
    mapped,
    error: allow ? "" : `${reason}: ${detail}`,
    fix,
    warnings: [...idle.map(({ field }) => `claims.${field} gives nothing for this token`), ...notes],
  };
}
