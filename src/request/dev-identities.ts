// Who a request without a token claims to be. Gateways and the guards of `keyward/client` read it in this one way.
import type { DevIdentities, DevIdentity } from "../decision/dev-identity.js";

/** A longer field of a body or query is the application's own, not an identity. */
const MAX_IDENTITY_LENGTH = 4096;

export interface DevIdentityPlaces {
  /** By its name in lower case. */
  header(name: string): string | undefined;
  /** The path and query. */
  readonly target: string;
  /** The parsed body, if there is one. */
  readonly body?: unknown;
}

/** `prefix` is in lower case. */
export function devIdentitiesOf({ header, target, body }: DevIdentityPlaces, prefix: string): DevIdentities {
  const at = target.indexOf("?");
  const query = at < 0 ? undefined : new URLSearchParams(target.slice(at));
  const [user, tenant, roles] = ["user-id", "tenant-id", "roles"].map((name) => header(`${prefix}-${name}`) ?? "");
  return {
    // However long: outside dev mode these headers deny the request, and their length must not switch that off.
    headers: identity(user, tenant, roles),
    body: body ? identityIn((name) => (body as Record<string, unknown>)[name]) : undefined,
    query: query && identityIn((name) => (name === "roles" ? query.getAll(name) : query.get(name))),
  };
}

function identityIn(field: (name: string) => unknown): DevIdentity | undefined {
  const id = (of: string): string => textOf(field(`${of}_id`) ?? field(`${of}Id`) ?? field(of));
  const roles = field("roles");
  return identity(id("user"), id("tenant"), textOf(Array.isArray(roles) ? roles.map(textOf).join() : roles));
}

function textOf(value: unknown): string {
  if (Number.isSafeInteger(value)) return String(value);
  return typeof value === "string" && value.length <= MAX_IDENTITY_LENGTH ? value : "";
}

function identity(user = "", tenant = "", roles = ""): DevIdentity | undefined {
  const names = roles.split(",").flatMap((role) => role.trim() || []);
  const found = { user: user.trim(), tenant: tenant.trim(), roles: names };
  return found.user || found.tenant || names.length > 0 ? found : undefined;
}
