// Finds where a token keeps its roles, permissions or subject, for `explain` and `init` to propose a mapping. It looks
// only at claims that providers use for that: a mapping onto a name that users can edit would let each pick a role.
import { isDeepStrictEqual } from "node:util";
import { stringify } from "yaml";
import { type ClaimMapping, DEFAULT_CLAIM_MAPPING } from "../../token/claim-mapping.js";
import { asIdentifier, asNames, type ClaimPath, readClaim } from "../../token/claims.js";
import { isObject, type JsonObject } from "../../util/json.js";

/** One place in the claims, with the names that it grants. */
export interface Grants {
  readonly path: ClaimPath;
  readonly names: readonly string[];
  /** Where the value has a shape that a path cannot read: CEL for the list of its names. */
  readonly expression?: string;
}

/** A claim's name, perhaps after a namespace as in `cognito:groups`. Not `requested_role` or `denied_permissions`. */
const named = (words: string): RegExp => new RegExp(`(?:^|[:/])(?:(?:user|app|realm)[_-]?)?(?:${words})$`, "i");
const GRANT_NAMES = {
  roles: named("roles?|groups?|auth|authorities"),
  permissions: named("permissions?|perms|privileges|grants|entitlements|auth|authorities"),
  scopes: named("scopes?|scp"),
};
export type GrantField = keyof typeof GRANT_NAMES;

/** Users write these themselves: Auth0's and Supabase's, Clerk's, and by default Cognito's. */
const USER_EDITABLE = /user_?metadata|unsafe|^custom:/i;
/** Objects that hold the caller's own grants. Under any other, such as an organization or `act`, a role is not the caller's here. */
const CONTAINERS = /^(?:realm_access|resource_access|app_metadata|public_?metadata|ext|https?:\/\/.*)$/i;
const ZITADEL_PROJECT = /^urn:zitadel:iam:org:project:(\w+):roles$/;
const ITEM_NAMES = ["name", "authority", "role", "value", "key"];
/** Fit to be printed as it is, and copied into a config. */
const PLAIN_NAME = /^(?!.*\$\{)[!#-&(-[\]-~]{1,160}$/;

/** `audiences` are this API's own names. What a token grants at other clients is none of its business. */
export function findGrants(claims: JsonObject, field: GrantField, audiences: readonly string[]): Grants[] {
  function search(parent: JsonObject, above: ClaimPath): Grants[] {
    return Object.keys(parent).flatMap((name) => {
      const path = [...above, name];
      const client = above.join() === "resource_access" ? name : ZITADEL_PROJECT.exec(name)?.[1];
      const ofOtherClient = client !== undefined && !audiences.includes(client);
      if (ofOtherClient || USER_EDITABLE.test(name) || !PLAIN_NAME.test(name)) return [];
      const value = readClaim(claims, path);
      const isContainer = client !== undefined || (above.length === 0 && CONTAINERS.test(name));
      if (isObject(value)) return isContainer ? search(value, path) : [];
      return GRANT_NAMES[field].test(name) ? grantsIn(value, path) : [];
    });
  }
  return search(claims, []);
}

function grantsIn(value: unknown, path: ClaimPath): Grants[] {
  const read = celPath(path);
  if (typeof value === "string" && value.includes(",")) {
    const names = value.split(",").map((name) => name.trim());
    return [{ path, names, expression: `${read}.split(",").map(name, name.trim())` }];
  }
  if (Array.isArray(value) && value.length > 0 && value.every(isObject)) {
    // An item with more to it, such as the tenant that it holds in, does not grant its name outright.
    const plain = value.every((item) =>
      Object.keys(item).every((name) => /^(id|description)$/.test(name) || ITEM_NAMES.includes(name)),
    );
    const member = ITEM_NAMES.find((name) => value.every((item) => typeof item[name] === "string"));
    if (!plain || !member) return [];
    return [
      { path, names: asNames(value.map((item) => item[member])), expression: `${read}.map(item, item.${member})` },
    ];
  }
  const names = asNames(value);
  return names.length > 0 || Array.isArray(value) ? [{ path, names }] : [];
}

/** Words of CEL that cannot follow a dot. */
const CEL_WORDS = /^(?:in|true|false|null)$/;

function celPath(path: ClaimPath): string {
  const step = (name: string): string =>
    /^[a-z_]\w*$/i.test(name) && !CEL_WORDS.test(name) ? `.${name}` : `[${JSON.stringify(name)}]`;
  return `claims${path.map(step).join("")}`;
}

/** A mapping as the config has it. */
export type WrittenMapping = string | ClaimPath | { from: (string | ClaimPath)[] } | { cel: string };

/** As the config has it: one name stands by itself. */
export const writtenPath = (path: ClaimPath): string | ClaimPath => (path.length === 1 ? (path[0] as string) : path);

/** The mapping that gives the names of all these places. Each may be absent from other tokens. */
export function mappingFor(places: readonly Pick<Grants, "path" | "expression">[]): WrittenMapping {
  const [only] = places;
  if (only && places.length === 1) return only.expression ? { cel: only.expression } : writtenPath(only.path);
  if (!places.some(({ expression }) => expression)) return { from: places.map(({ path }) => writtenPath(path)) };
  const parts = places.map(({ path, expression }) => {
    const read = celPath(path);
    const present = path.map((name, at) => `${JSON.stringify(name)} in ${celPath(path.slice(0, at))}`).join(" && ");
    return `(${present} ? ${expression ?? `(type(${read}) == list ? ${read} : [${read}])`} : [])`;
  });
  return { cel: parts.join(" + ") };
}

/** The mapping that gives what the issuer's does for this field, and what `found` holds. Undefined if none can be written. */
export function extendMapping(claims: JsonObject, mapping: ClaimMapping, field: GrantField, found: readonly Grants[]) {
  const current = mapping[field];
  if (current.kind === "cel") return undefined;
  const kept = current.paths.filter((path) => !hasPath(found, path)).map((path) => ({ path }));
  if (!found.some(({ expression }) => expression)) return mappingFor([...kept, ...found]);
  // An expression is long enough without a default that this provider does not use.
  const isDefault = isDeepStrictEqual(current, DEFAULT_CLAIM_MAPPING[field]);
  const places: Pick<Grants, "path" | "expression">[] = [
    ...kept.filter(({ path }) => !isDefault || readClaim(claims, path) !== undefined),
    ...found,
  ];
  const joinable = places.every(
    (place) => place.expression !== undefined || (field !== "scopes" && holdsText(claims, place.path)),
  );
  return joinable ? mappingFor(places) : undefined;
}

/** Whether CEL reads the claim as a path does. A path also reads numbers, and Zitadel's map. */
function holdsText(claims: JsonObject, path: ClaimPath): boolean {
  const items = [readClaim(claims, path) ?? []].flat();
  return !isObject(claims[path.join()]) && items.every((item) => typeof item === "string");
}

export const hasPath = (places: readonly { path: ClaimPath }[], path: ClaimPath): boolean =>
  places.some((place) => isDeepStrictEqual(place.path, path));

export const inlineYaml = (value: unknown): string =>
  stringify(value, {
    collectionStyle: "flow",
    defaultStringType: "QUOTE_DOUBLE",
    defaultKeyType: "PLAIN",
    lineWidth: 0,
    flowCollectionPadding: false,
  }).trim();

const OF_USER = /user|name|mail|phone|session|^(?:sid|upn|amr|auth_time)$/i;

/** The claim that says who is calling, in a token without `sub`. Never an email or a name, which users may change. */
export function findSubjectClaim(claims: JsonObject): string | undefined {
  const present = (name: string): boolean => asIdentifier(claims[name]) !== "";
  // A user's token names its client too, and all that client's users would become one.
  const ofUser = Object.keys(claims).some((name) => !/^client/i.test(name) && OF_USER.test(name));
  return ["user_id", "userId", "uid", "oid", ...(ofUser ? [] : ["client_id", "cid", "azp", "appid"])].find(present);
}
