import { VerifyRequestSchema } from "../../../gen/keyward/v1/verify_pb.js";
import type { Requirement } from "../../decision/policy/requirement.js";
import { readJson } from "../../server/rpc/json.js";
import { toRequirement } from "../../server/rpc/messages.js";
import { parseObject } from "../../util/json.js";
import { usageError } from "./errors.js";

export interface RequirementOptions {
  readonly require?: string;
  readonly policy?: string;
  readonly scope?: readonly string[];
  readonly role?: readonly string[];
  readonly permission?: readonly string[];
  readonly tenant?: string;
}

/** The requirement that the options state together. Undefined if they state none. */
export function readRequirement(options: RequirementOptions): Requirement | undefined {
  const { require: json, policy, scope, role, permission, tenant } = options;
  const all = (names: readonly string[] | undefined) => names && { all: names };
  const flags = Object.entries({ policy, tenant, scopes: all(scope), roles: all(role), permissions: all(permission) });
  const given = flags.filter(([, value]) => value !== undefined);
  if (json === undefined) return given.length > 0 ? Object.fromEntries(given) : undefined;
  const stated = fromJson(json);
  const twice = given.find(([field]) => Reflect.get(stated, field) !== undefined);
  if (twice) throw usageError(`--require: has ${twice[0]}, which another option gives too`);
  return { ...stated, ...Object.fromEntries(given) };
}

/** By the reader of `Verify`, so that the two cannot differ. */
function fromJson(json: string): Requirement {
  if (!parseObject(json)) throw usageError(`--require: must be a JSON object, such as {"scopes":{"all":["read"]}}`);
  let requirement: ReturnType<typeof toRequirement>;
  try {
    const { require } = readJson(VerifyRequestSchema, Buffer.from(`{"require":${json}}`));
    requirement = require && toRequirement(require);
  } catch {
    requirement = "unreadable";
  }
  if (typeof requirement !== "object") throw usageError("--require: has an unknown, repeated, null or ill-typed field");
  return requirement;
}
