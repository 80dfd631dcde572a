import { z } from "zod";
import { type ClaimMapping, type ClaimSource, DEFAULT_CLAIM_MAPPING, firstOf } from "../token/claim-mapping.js";
import { oneOrMore, section, shortOrMap, text } from "./scalars.js";

/** A string is one literal claim name; a list is a path. */
const claimPath = oneOrMore(text);

const pathForm = claimPath.transform((path): ClaimSource => ({ kind: "first", paths: [path] }));

const mapForm = section({ from: oneOrMore(claimPath).optional(), cel: text.optional() }).transform(
  ({ from, cel }, context): ClaimSource => {
    if (from && cel === undefined) return { kind: "from", paths: from };
    if (cel !== undefined && !from) return { kind: "cel", expression: cel };
    context.addIssue({ code: "custom", message: "must have either from or cel" });
    return z.NEVER;
  },
);

const claimSource = shortOrMap(pathForm, mapForm).optional();

export const claimsSchema = section({
  subject: claimSource,
  audience: claimSource,
  scopes: claimSource,
  roles: claimSource,
  permissions: claimSource,
  tenant: claimSource,
});

/** `byTid`: the issuer lists its tenants. Any tenant's admin can add a `tenant_id` claim; only `tid` is bound to `iss`. */
export function resolveClaims(parsed: z.output<typeof claimsSchema>, byTid: boolean): ClaimMapping {
  const given = Object.entries(parsed).filter(([, source]) => source !== undefined);
  return { ...DEFAULT_CLAIM_MAPPING, ...(byTid && { tenant: firstOf("tid") }), ...Object.fromEntries(given) };
}
