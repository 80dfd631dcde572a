// The decision: whether a token is good and may do what is required. It is one synchronous function of a request, the
// trust store (snapshots of keys, revocations and policies) and the time, and every endpoint calls it. Nothing in this
// folder waits or does I/O. When a key is not in memory, the answer (outside dev mode, a denial) comes with what was
// missing, and `service/verifier.ts` may fetch that and ask again.

import { bareToken } from "../token/parse.js";
import { authenticate } from "./authenticate.js";
import { type AuthenticatedToken, checkClaims } from "./authenticated-token.js";
import type { DecisionContext } from "./context.js";
import { allowance, type Decision, denial } from "./decision.js";
import { DENY } from "./denials.js";
import { type DevIdentities, devIdentityOf } from "./dev-identity.js";
import {
  checkAccess,
  checkNarrowing,
  findRequirementError,
  type HttpAttributes,
  needsIdentity,
  type Policy,
  type Requirement,
} from "./policy/requirement.js";
import { type DecisionResult, resultOf } from "./result.js";
import type { TokenCache } from "./token-cache.js";

export interface DecisionRequest {
  readonly token: string;
  /** `unreadable`: the endpoint found an unknown or ill-typed field, so what was meant is not known. */
  readonly require?: Requirement | "unreadable" | undefined;
  readonly devIdentity?: DevIdentities | undefined;
  readonly http?: HttpAttributes | undefined;
  /** The handler serves callers without a token too, also under a policy that does not say `allow_anonymous`. */
  readonly identityOptional?: boolean | undefined;
}

const ANONYMOUS = allowance({ mode: "anonymous", authSource: "none" });
const ANONYMOUS_TOKEN = allowance({
  mode: "anonymous",
  authSource: "none",
  warnings: ["missing_claim:sub", "auth_not_verified"],
});
const UNREADABLE = denial("invalid_requirement", "the request has an unknown, repeated, null or ill-typed field");
const UNKNOWN_POLICY = denial("invalid_requirement", "require.policy names no configured policy");

/** The request's own requirement, followed by the policy that it names. All of them must hold. */
interface Requirements {
  readonly kind: "requirements";
  readonly all: readonly Policy[];
}

const NO_REQUIREMENTS: Requirements = { kind: "requirements", all: [] };

/**
 * The decision that every endpoint calls. It is synchronous, and a function of its arguments alone: the cache changes
 * how fast it is, never what it says.
 */
export function decide(request: DecisionRequest, context: DecisionContext, cache?: TokenCache): DecisionResult {
  const resolved = resolveRequirements(request.require, context);
  if (resolved.kind === "decision") return resultOf(resolved);
  const result = decideOn(request, resolved.all, context, cache);
  const { allow, verified } = result.decision;
  return allow && !verified && resolved.all.some((requirement) => requirement.verified)
    ? resultOf(DENY.notVerified, result.issuer, result.missing)
    : result;
}

/** A `Decision` is the denial of a requirement that cannot be obeyed. */
function resolveRequirements(
  requirement: DecisionRequest["require"],
  { trustStore }: DecisionContext,
): Requirements | Decision {
  if (requirement === undefined) return NO_REQUIREMENTS;
  if (requirement === "unreadable") return UNREADABLE;
  const error = findRequirementError(requirement);
  if (error) return denial("invalid_requirement", `require.${error}`);
  if (requirement.policy === undefined) return { kind: "requirements", all: [requirement] };
  const policy = trustStore.policies.get(requirement.policy);
  if (!policy) return UNKNOWN_POLICY;
  const conflict = policy.public && findRequirementError({ ...requirement, policy: undefined, public: true });
  return conflict
    ? denial("invalid_requirement", "the policy is public, and stands beside a constraint")
    : { kind: "requirements", all: [requirement, policy] };
}

function decideOn(
  request: DecisionRequest,
  requirements: readonly Policy[],
  context: DecisionContext,
  cache?: TokenCache,
): DecisionResult {
  // Only the last may be public: a requirement cannot make a named policy laxer than the config has it.
  if (requirements.at(-1)?.public) return resultOf(ANONYMOUS);
  const text = bareToken(request.token);
  if (text === "") return resultOf(decideWithoutToken(request, requirements, context));

  const token = authenticate(text, context, cache);
  if (token.kind === "result") return token;
  const decision = decideWithToken(token, request, requirements, context);
  const { proof, query } = token;
  return proof.kind === "dev-waiver"
    ? resultOf(decision, proof.issuer, proof.missing)
    : resultOf(decision, query.rules.name);
}

function decideWithoutToken(
  request: DecisionRequest,
  requirements: readonly Policy[],
  { trustStore }: DecisionContext,
): Decision {
  const claimed = request.devIdentity && devIdentityOf(request.devIdentity, trustStore.dev.allowUnverified);
  if (claimed) return authorize(claimed, requirements, request.http);
  return admitsAnonymous(requirements, request) ? ANONYMOUS : DENY.noToken;
}

function decideWithToken(
  token: AuthenticatedToken,
  request: DecisionRequest,
  requirements: readonly Policy[],
  context: DecisionContext,
): Decision {
  const invalid = checkClaims(token, context);
  if (invalid) return invalid;
  context.onStep?.("subject");
  const hasSubject = token.principal.subject !== "";
  if (!hasSubject && !admitsAnonymous(requirements, request)) return DENY.noSub;
  context.onStep?.("requirement");
  for (const requirement of requirements) {
    const outside = checkNarrowing(requirement, token.principal.issuer, token.audiences);
    if (outside) return outside;
  }
  return hasSubject ? authorize(token.grant, requirements, request.http) : ANONYMOUS_TOKEN;
}

function admitsAnonymous(requirements: readonly Policy[], { identityOptional }: DecisionRequest): boolean {
  return (identityOptional || requirements.at(-1)?.allowAnonymous) === true && !requirements.some(needsIdentity);
}

function authorize(grant: Decision, requirements: readonly Policy[], http: HttpAttributes | undefined): Decision {
  if (!grant.principal) return grant;
  for (const requirement of requirements) {
    const refusal = checkAccess(requirement, grant.principal, grant, http);
    if (refusal) return refusal;
  }
  return grant;
}
