// The input is a whole token; or a header and a payload on a line each, which are then signed with a trusted key.
import assert from "node:assert/strict";
import { sign } from "node:crypto";
import { validateHeaderValue } from "node:http";
import { STEPS } from "../../../dist/src/decision/context.js";
import { compare } from "../../../dist/src/explain/comparisons.js";
import { gatherEvidence } from "../../../dist/src/explain/evidence.js";
import { likelyFix } from "../../../dist/src/explain/fixes/fixes.js";
import { unwrapToken } from "../../../dist/src/explain/unwrap-token.js";
import { identityHeaders } from "../../../dist/src/server/gateway/identity-headers.js";
import { AUDIENCE, createKey, forge, ISSUER } from "../../support/tokens.js";
import { createWorld } from "../../support/world.js";

const key = createKey({ alg: "EdDSA", kid: "k" });
const claims = { subject: { from: ["sub", "client_id"] }, roles: { from: ["roles", ["realm_access", "roles"]] } };
const world = await createWorld({ keys: [key], issuer: { allow_missing_kid: true, claims } });
const state = { trustStore: world.trustStore, config: { issuers: [] }, issuers: new Map() };
const gateway = { claimHeaders: [{ header: "x-claim", claim: ["roles"] }] };
const require = { roles: { any: ["a"] } };

const good = `"iss":"${ISSUER}","aud":"${AUDIENCE}","exp":4000000000`;
export const seeds = [
  `{"alg":"EdDSA","kid":"k"}\n{${good},"sub":"u","roles":["a",7],"scope":"a b","tenant":["t"]}`,
  `{"alg":"EdDSA","typ":"at+jwt","x5c":["AA"],"jwk":{"kty":"OKP"}}\n{${good},"client_id":9007199254740993,"realm_access":{"roles":"a"}}`,
  `{"alg":"EdDSA","x5t":"00"}\n{${good},"sub":"u","iat":1.5,"auth":"a,b","groups":[{"name":"a"}],"nonce":"n"}`,
  `{"alg":"EdDSA","typ":"logout+jwt"}\n{${good},"events":{"http://schemas.openid.net/event/backchannel-logout":{}}}`,
  `Authorization: "Bearer ${forge({ alg: "EdDSA", kid: "k" }, { iat: 1, exp: 4e9 })}"`,
];

function signed(header, payload) {
  const input = `${header.toString("base64url")}.${payload.toString("base64url")}`;
  return `${input}.${sign(null, Buffer.from(input), key.pair.privateKey).toString("base64url")}`;
}

export function fuzz(data) {
  const at = data.indexOf("\n");
  const text = at < 0 ? unwrapToken(data.toString()).token : signed(data.subarray(0, at), data.subarray(at + 1));
  const decision = world.decide({ token: text, require });
  for (const _ of ["miss", "hit"])
    assert.equal(world.decide({ token: text, require }, world.cache).reason, decision.reason);
  const evidence = gatherEvidence({ state, nowMs: world.nowMs, decision, text }, require);
  const words = [likelyFix(evidence), ...STEPS.flatMap((step) => compare(step, evidence))].join();
  assert.doesNotMatch(words, /\p{C}/u);
  if (!decision.allow) return;
  assert(at >= 0, "a token that nobody signed was allowed");
  const payload = JSON.parse(data.subarray(at + 1).toString());
  assert(
    payload.iss === ISSUER && [payload.aud].flat().includes(AUDIENCE) && payload.exp * 1000 > world.nowMs - 60_000,
  );
  for (const [name, value] of Object.entries(identityHeaders(decision, gateway))) validateHeaderValue(name, value);
}
