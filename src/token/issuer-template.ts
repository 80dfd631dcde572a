/** Entra's placeholder in a multi-tenant issuer. */
export const TENANT_PLACEHOLDER = "{tenantid}";

/** Microsoft also writes `{tenantId}`. */
export function normalizeIssuerTemplate(iss: string): string {
  return iss.replace(/\{tenantid\}/gi, TENANT_PLACEHOLDER);
}

/** Whether two issuers are the same, or one is a template and the other that template for some tenant. */
export function sameIssuer(one: string, other: string): boolean {
  const instantiates = (template: string, iss: string): boolean => {
    const at = template.indexOf(TENANT_PLACEHOLDER);
    return template === iss || (at >= 0 && forTenant(template, iss.slice(at).split("/", 1)[0]) === iss);
  };
  const [first, second] = [normalizeIssuerTemplate(one), normalizeIssuerTemplate(other)];
  return instantiates(first, second) || instantiates(second, first);
}

export function isTenantId(tid: unknown): tid is string {
  return typeof tid === "string" && /^[\w.-]{1,128}$/.test(tid);
}

/** Undefined when the template needs a tenant and `tid` is none. */
export function forTenant(template: string, tid: unknown): string | undefined {
  if (!template.includes(TENANT_PLACEHOLDER)) return template;
  return isTenantId(tid) ? template.replaceAll(TENANT_PLACEHOLDER, tid) : undefined;
}
