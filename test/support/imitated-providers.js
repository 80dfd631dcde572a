const TENANT = "11111111-1111-4111-8111-111111111111";
const ENTRA = "https://login.microsoftonline.com";

/** How each provider behaves. `good` and `bad` are claims; `bad` goes on top of `good`, and must be denied for `reason`. */
export const IMITATIONS = {
  Auth0: {
    issuer: "https://example.eu.auth0.com/",
    good: {
      aud: ["https://api.example.com", "https://example.eu.auth0.com/userinfo"],
      "https://example.com/roles": ["a"],
      permissions: ["p"],
    },
    principal: { roles: ["a"], permissions: ["p"] },
    bad: [{ aud: "client-id" }, "token_audience_mismatch"],
  },
  Okta: {
    issuer: "https://example.okta.com/oauth2/default",
    good: { aud: "api://default", scp: ["a"], groups: ["Everyone"], cid: "client-id" },
    principal: { scopes: ["a"], roles: ["Everyone"] },
    bad: [{ iss: "https://example.okta.com" }, "token_issuer_mismatch"],
  },
  Entra: {
    issuer: `${ENTRA}/{tenantid}/v2.0`,
    discoveryUnder: `${ENTRA}/common/v2.0`,
    good: {
      iss: `${ENTRA}/${TENANT}/v2.0`,
      tid: TENANT,
      aud: "22222222-2222-4222-8222-222222222222",
      scp: "a b",
      roles: ["r"],
    },
    principal: { tenant: TENANT, scopes: ["a", "b"], roles: ["r"] },
    bad: [{ iss: `${ENTRA}/other/v2.0`, tid: "other" }, "token_issuer_mismatch"],
  },
  Cognito: {
    issuer: "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Example",
    good: { aud: undefined, client_id: "example-app-client-id", token_use: "access", "cognito:groups": ["a"] },
    principal: { roles: ["a"] },
    bad: [{ token_use: "id" }, "missing_claim"],
  },
  Google: {
    issuer: "https://accounts.google.com",
    good: { iss: "accounts.google.com", aud: "1234-example.apps.googleusercontent.com", hd: "example.com" },
    principal: { iss: "accounts.google.com" },
    bad: [{ hd: undefined }, "missing_claim"],
  },
  Firebase: {
    issuer: "https://securetoken.google.com/example-project",
    keysUrl: "https://www.googleapis.com/robot/v1/metadata/x509/securetoken@system.gserviceaccount.com",
    good: { aud: "example-project", firebase: { tenant: "t1" } },
    principal: { tenant: "t1" },
    bad: [{ iss: "https://securetoken.google.com/other" }, "token_issuer_mismatch"],
  },
  Keycloak: {
    issuer: "https://sso.example.com/realms/main",
    good: { aud: ["orders", "account"], typ: "Bearer", realm_access: { roles: ["a"] } },
    principal: { roles: ["a"] },
    bad: [{ typ: "ID" }, "missing_claim"],
  },
  "GitHub Actions": {
    issuer: "https://token.actions.githubusercontent.com",
    good: {
      aud: "https://deploy.example.com",
      sub: "repo:o/r:ref:refs/heads/main",
      repository_owner_id: "1234",
      ref: "refs/heads/main",
    },
    principal: { subject: "repo:o/r:ref:refs/heads/main" },
    bad: [{ repository_owner_id: "999" }, "missing_claim"],
  },
  Kubernetes: {
    issuer: "https://kubernetes.default.svc.cluster.local",
    keysUrl: "https://kubernetes.default.svc/openid/v1/jwks",
    bearer: "pod-token",
    good: { aud: ["orders"], "kubernetes.io": { namespace: "shop" } },
    principal: { tenant: "shop" },
    bad: [{ aud: ["https://kubernetes.default.svc.cluster.local"] }, "token_audience_mismatch"],
  },
};
