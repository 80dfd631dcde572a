import { bareToken } from "../token/parse.js";
import { authenticate } from "./authenticate.js";
import { checkFacts } from "./authenticated-token.js";
import { allowance, type Decision, denial } from "./decision.js";
import { DENY } from "./denials.js";
import { type DevIdentities, devIdentityOf } from "./dev-identity.js";
import {
  checkAccess,
  checkNarrowing,
  findRequirementFault,
  type HttpFacts,
  needsIdentity,
  type Policy,
  type Requirement,
} from "./policy/requirement.js";
import type { TokenCache } from "./token-cache.js";
import type { Inquiry } from "./trust-store.js";

export interface DecisionRequest {
  readonly token: string;
  /** `unreadable`: the door found an unknown or ill-typed field, so what was meant is not known. */
  readonly require?: Requirement | "unreadable" | undefined;
  readonly devIdentity?: DevIdentities | undefined;
  readonly http?: HttpFacts | undefined;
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
const NO_DEMANDS: readonly Policy[] = [];

/**
 * The one decision that every door calls. Synchronous, and a function of its arguments alone: the cache changes how
 * fast it is, never what it says.
 */
export function decide(request: DecisionRequest, inquiry: Inquiry, cache?: TokenCache): Decision {
  const demands = resolveDemands(request.require, inquiry);
  if ("allow" in demands) return demands;
  const decision = decideOn(request, demands, inquiry, cache);
  return decision.allow && !decision.verified && demands.some((demand) => demand.verified)
    ? DENY.notVerified
    : decision;
}

/** The requirement, then the policy that it names. */
function resolveDemands(requirement: DecisionRequest["require"], { trust }: Inquiry): readonly Policy[] | Decision {
  if (requirement === undefined) return NO_DEMANDS;
  if (requirement === "unreadable") return UNREADABLE;
  const fault = findRequirementFault(requirement);
  if (fault) return denial("invalid_requirement", `require.${fault}`);
  if (requirement.policy === undefined) return [requirement];
  const policy = trust.policies.get(requirement.policy);
  if (!policy) return UNKNOWN_POLICY;
  const conflict = policy.public && findRequirementFault({ ...requirement, policy: undefined, public: true });
  return conflict
    ? denial("invalid_requirement", "the policy is public, and stands beside a constraint")
    : [requirement, policy];
}

function decideOn(
  request: DecisionRequest,
  demands: readonly Policy[],
  inquiry: Inquiry,
  cache?: TokenCache,
): Decision {
  // Only the last may open a door: a requirement cannot make a named policy laxer than the config has it.
  if (demands.at(-1)?.public) return ANONYMOUS;
  const token = bareToken(request.token);
  if (token === "") {
    const claimed = request.devIdentity && devIdentityOf(request.devIdentity, inquiry.trust.dev.allowUnverified);
    if (claimed) return authorize(claimed, demands, request.http);
    return admitsAnonymous(demands, request) ? ANONYMOUS : DENY.noToken;
  }

  const facts = authenticate(token, inquiry, cache);
  if ("allow" in facts) return facts;
  const invalid = checkFacts(facts, inquiry);
  if (invalid) return invalid;
  inquiry.onStep?.("subject");
  const hasSubject = facts.principal.subject !== "";
  if (!hasSubject && !admitsAnonymous(demands, request)) return DENY.noSub;
  inquiry.onStep?.("requirement");
  for (const demand of demands) {
    const outside = checkNarrowing(demand, facts);
    if (outside) return outside;
  }
  return hasSubject ? authorize(facts.grant, demands, request.http) : ANONYMOUS_TOKEN;
}

function admitsAnonymous(demands: readonly Policy[], { identityOptional }: DecisionRequest): boolean {
  return (identityOptional || demands.at(-1)?.allowAnonymous) === true && !demands.some(needsIdentity);
}

function authorize(grant: Decision, demands: readonly Policy[], http: HttpFacts | undefined): Decision {
  if (!grant.principal) return grant;
  for (const demand of demands) {
    const refusal = checkAccess(demand, grant.principal, grant, http);
    if (refusal) return refusal;
  }
  return grant;
}
