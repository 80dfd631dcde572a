import { bareToken } from "../token/parse.js";
import { authenticate } from "./authenticate.js";
import { checkClaims } from "./authenticated-token.js";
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
import type { TokenCache } from "./token-cache.js";
import type { DecisionContext } from "./trust-store.js";

export interface DecisionRequest {
  readonly token: string;
  /** `unreadable`: the door found an unknown or ill-typed field, so what was meant is not known. */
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
const NO_REQUIREMENTS: readonly Policy[] = [];

/**
 * The one decision that every door calls. Synchronous, and a function of its arguments alone: the cache changes how
 * fast it is, never what it says.
 */
export function decide(request: DecisionRequest, context: DecisionContext, cache?: TokenCache): Decision {
  const requirements = resolveRequirements(request.require, context);
  if ("allow" in requirements) return requirements;
  const decision = decideOn(request, requirements, context, cache);
  return decision.allow && !decision.verified && requirements.some((requirement) => requirement.verified)
    ? DENY.notVerified
    : decision;
}

/** The requirement, then the policy that it names. */
function resolveRequirements(
  requirement: DecisionRequest["require"],
  { trustStore }: DecisionContext,
): readonly Policy[] | Decision {
  if (requirement === undefined) return NO_REQUIREMENTS;
  if (requirement === "unreadable") return UNREADABLE;
  const error = findRequirementError(requirement);
  if (error) return denial("invalid_requirement", `require.${error}`);
  if (requirement.policy === undefined) return [requirement];
  const policy = trustStore.policies.get(requirement.policy);
  if (!policy) return UNKNOWN_POLICY;
  const conflict = policy.public && findRequirementError({ ...requirement, policy: undefined, public: true });
  return conflict
    ? denial("invalid_requirement", "the policy is public, and stands beside a constraint")
    : [requirement, policy];
}

function decideOn(
  request: DecisionRequest,
  requirements: readonly Policy[],
  context: DecisionContext,
  cache?: TokenCache,
): Decision {
  // Only the last may open a door: a requirement cannot make a named policy laxer than the config has it.
  if (requirements.at(-1)?.public) return ANONYMOUS;
  const token = bareToken(request.token);
  if (token === "") {
    const claimed = request.devIdentity && devIdentityOf(request.devIdentity, context.trustStore.dev.allowUnverified);
    if (claimed) return authorize(claimed, requirements, request.http);
    return admitsAnonymous(requirements, request) ? ANONYMOUS : DENY.noToken;
  }

  const authenticated = authenticate(token, context, cache);
  if ("allow" in authenticated) return authenticated;
  const invalid = checkClaims(authenticated, context);
  if (invalid) return invalid;
  context.onStep?.("subject");
  const hasSubject = authenticated.principal.subject !== "";
  if (!hasSubject && !admitsAnonymous(requirements, request)) return DENY.noSub;
  context.onStep?.("requirement");
  for (const requirement of requirements) {
    const outside = checkNarrowing(requirement, authenticated);
    if (outside) return outside;
  }
  return hasSubject ? authorize(authenticated.grant, requirements, request.http) : ANONYMOUS_TOKEN;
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
