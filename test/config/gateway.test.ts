import { expect, it } from "vitest";
import { errorsOf } from "../support/gateway.js";

it.each([
  [{ claim_headers: { "X-Auth-Subject": "email" } }, "is reserved"],
  [{ claim_headers: { "Content-Length": "email" } }, "is reserved"],
  [{ claim_headers: { "X-Accel-Redirect": "email" } }, "is reserved"],
  [{ claim_headers: { X_Email: "email" } }, "is not a header name"],
  [{ claim_headers: { "X-Email": "email", "x-email": "mail" } }, "is named twice"],
  [{ claim_headers: { "X-Email": [] } }, "must not be empty"],
  [{ token_header: "X-Token", claim_headers: { "x-token": "email" } }, "is also token_header"],
  [{ token_header: "Cookie" }, "name the cookie in token_cookie"],
  [{ token_cookie: "a b" }, "must be a cookie name"],
])("refuses the gateway settings %j", async (gateway, error) => {
  expect(await errorsOf({ gateway })).toEqual([expect.stringContaining(error)]);
});

it("refuses a short introspection secret", async () => {
  const errors = await errorsOf({ introspection: { client_id: "api", client_secret: "short" } });
  expect(errors).toEqual([expect.stringContaining("introspection.client_secret: must be at least 32")]);
});
