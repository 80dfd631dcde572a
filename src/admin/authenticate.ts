import type { AdminConfig } from "../config/store-schema.js";
import { ServiceError } from "../service/errors.js";
import type { Verify } from "../service/verifier.js";
import { logHash } from "../telemetry/log.js";
import { secretsMatch } from "../util/secrets.js";

/** Resolves to who the caller is, as the audit trail names it. Rejects with a `ServiceError`. */
export type AuthenticateAdmin = (authorization: string | undefined, requestId?: string) => Promise<string>;

export function createAdminAuthenticator(config: AdminConfig, verify: Verify): AuthenticateAdmin {
  const refused = (): ServiceError => new ServiceError("unauthenticated", "the admin credential is missing or wrong");
  return async (authorization, requestId) => {
    const token = /^bearer +(\S+) *$/i.exec(authorization ?? "")?.[1];
    if (token === undefined) throw refused();
    if (config.kind === "token") {
      if (secretsMatch(token, config.token)) return "admin-token";
      throw refused();
    }
    // `issuer` is never api-keys, and `verified` shuts out all that dev mode would let in.
    const require = { verified: true, issuer: config.issuer, scopes: { all: [config.scope] } };
    const { allow, principal, answer } = await verify({ token, require }, requestId);
    if (allow && principal) return `subject:${logHash(principal.subject)}`;
    if (answer.httpStatus === 403) throw new ServiceError("permission_denied", "the token lacks the admin scope");
    throw answer.httpStatus === 503
      ? new ServiceError("unavailable", "the admin's token cannot be verified just now")
      : refused();
  };
}
