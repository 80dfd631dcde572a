// Where an issuer puts the subject, roles and the rest among its claims. A mapping runs when a token is parsed,
// and the cache keeps its result with the most frequent tokens.
import { isObject, type JsonObject } from "../util/json.js";
import { asIdentifier, asNames, asScopes, type ClaimPath, readClaim } from "./claims.js";

const SINGLE_FIELDS = ["subject", "tenant"] as const;
const LIST_FIELDS = ["audience", "scopes", "roles", "permissions"] as const;
export const MAPPED_FIELDS = [...SINGLE_FIELDS, ...LIST_FIELDS];

export type SingleField = (typeof SINGLE_FIELDS)[number];
export type ListField = (typeof LIST_FIELDS)[number];
export type MappedField = SingleField | ListField;

export type ClaimSource =
  /** The first of the paths that is neither absent nor null. */
  | { readonly kind: "first"; readonly paths: readonly ClaimPath[] }
  /** Lists are joined. Of single values, the first that is not absent, null or empty counts. */
  | { readonly kind: "from"; readonly paths: readonly ClaimPath[] }
  /** A config is plain data, so `evaluate` is added when the service takes it up. Until then it gives nothing. */
  | { readonly kind: "cel"; readonly expression: string; readonly evaluate?: (claims: JsonObject) => unknown };

export type ClaimMapping = Readonly<Record<MappedField, ClaimSource>>;

export const firstOf = (...names: string[]): ClaimSource => ({ kind: "first", paths: names.map((name) => [name]) });

export const DEFAULT_CLAIM_MAPPING: ClaimMapping = {
  subject: firstOf("sub"),
  tenant: firstOf("tenant_id", "tenantId", "tenant", "tid"),
  audience: firstOf("aud"),
  scopes: firstOf("scope", "scp"),
  roles: firstOf("roles"),
  permissions: firstOf("permissions"),
};

/** What the token has where the source looks, before it is read as a name or a list. Of `from`, the first value. */
export function sourceValue(claims: JsonObject, source: ClaimSource): unknown {
  if (source.kind === "cel") return source.evaluate?.(claims);
  for (const path of source.paths) {
    const value = organizationsIn(readClaim(claims, path), path);
    if (value !== undefined && !(source.kind === "from" && isEmpty(value))) return value;
  }
  return undefined;
}

const isEmpty = (value: unknown): boolean => value === "" || (Array.isArray(value) && value.length === 0);

/** With their ids or attributes switched on, Keycloak maps each organization's alias to those. */
function organizationsIn(value: unknown, path: ClaimPath): unknown {
  const aliases = isObject(value) && path.join() === "organization" && Object.values(value).every(isObject);
  return aliases ? Object.keys(value) : value;
}

/** The subject or the tenant; empty for none. A list of one stands for its item, and several values give none. */
export function mapSingle(claims: JsonObject, mapping: ClaimMapping, field: SingleField): string {
  const value = sourceValue(claims, mapping[field]);
  // RFC 7519 has no list for `sub`, so only a mapping unwraps a subject.
  const wrapped = Array.isArray(value) && value.length === 1 && value !== claims.sub;
  return asIdentifier(wrapped ? value[0] : value);
}

export function mapList(claims: JsonObject, mapping: ClaimMapping, field: ListField): readonly string[] {
  const source = mapping[field];
  const read = field === "scopes" ? asScopes : asNames;
  if (source.kind !== "from") return read(sourceValue(claims, source));
  return [...new Set(source.paths.flatMap((path) => read(organizationsIn(readClaim(claims, path), path))))];
}

/** Either of the two, by the field. */
export function mapField(claims: JsonObject, mapping: ClaimMapping, field: MappedField): string | readonly string[] {
  return field === "subject" || field === "tenant"
    ? mapSingle(claims, mapping, field)
    : mapList(claims, mapping, field);
}
