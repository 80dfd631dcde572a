import { create, toJsonString } from "@bufbuild/protobuf";
import { VerifyResponseSchema } from "../../../gen/keyward/v1/verify_pb.js";
import { type Decision, encodedOnce, type Principal } from "../../decision/decision.js";
import { clampTimeMs } from "../../util/time.js";
import { fromDecision } from "../rpc/messages.js";
import type { Bytes } from "../transport/call.js";
import { flag, integer, nested, text, texts, utf8 } from "./protobuf.js";

// The library takes a fifth of the time of a new RS256 token to encode its reply, so the fast path writes this one
// message itself. A test holds it to the library's bytes.

function time(field: number, ms: number | undefined): Bytes {
  if (ms === undefined) return "";
  const whole = clampTimeMs(ms);
  return nested(field, integer(1, Math.floor(whole / 1000)) + integer(2, (whole % 1000) * 1e6));
}

function encodePrincipal({
  subject,
  issuer,
  iss,
  tenant,
  scopes,
  roles,
  permissions,
  expiresAtMs,
  kid,
}: Principal): Bytes {
  const who = text(1, subject) + text(2, issuer) + text(3, iss) + text(4, tenant);
  return who + texts(5, scopes) + texts(6, roles) + texts(7, permissions) + time(8, expiresAtMs) + text(9, kid);
}

const protoOf = encodedOnce((decision): Bytes => {
  const { allow, verified, mode, authSource, reason = "", warnings, answer, principal, claimsJson, detail } = decision;
  const verdict =
    flag(1, allow) + flag(2, verified) + text(3, mode) + text(4, authSource) + text(5, reason) + texts(6, warnings);
  const toUser = integer(7, answer.httpStatus) + text(8, answer.publicMessage) + text(9, answer.wwwAuthenticate);
  const caller = (principal ? nested(10, encodePrincipal(principal)) : "") + text(11, claimsJson);
  // Unlike `+`, this gives one flat string, and not a tree of pieces to keep in the cache.
  return [verdict, toUser, caller, text(12, detail)].join("");
});

const jsonOf = encodedOnce(
  (decision): Bytes =>
    Buffer.from(toJsonString(VerifyResponseSchema, create(VerifyResponseSchema, fromDecision(decision)))).toString(
      "latin1",
    ),
);

/** `id` is the last field, so it is appended to a reply that was encoded once. */
export function encodeResponse(decision: Decision, id: string): Bytes {
  return protoOf(decision) + text(13, id);
}

export function encodeJsonResponse(decision: Decision, id: string): Bytes {
  return id === "" ? jsonOf(decision) : `${jsonOf(decision).slice(0, -1)},"id":${utf8(JSON.stringify(id))}}`;
}

export function encodeBatch(responses: readonly Bytes[]): Bytes {
  return responses.reduce((bytes, response) => bytes + nested(1, response), "");
}
