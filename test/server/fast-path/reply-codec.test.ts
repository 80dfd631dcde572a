import { create, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect, test } from "vitest";
import { VerifyResponseSchema } from "../../../dist/gen/keyward/v1/verify_pb.js";
import { allowance, denial } from "../../../dist/src/decision/decision.js";
import { REASONS } from "../../../dist/src/decision/reasons.js";
import { encodeResponse } from "../../../dist/src/server/fast-path/reply-codec.js";
import { fromDecision } from "../../../dist/src/server/rpc/messages.js";

test("the fast path encodes any decision to the same bytes as the library, and between them they use every field", () => {
  const text = fc.oneof(
    fc.string({ unit: "binary" }),
    fc.constantFrom("", "\ud800", "x".repeat(128), "é".repeat(9000)),
  );
  const texts = fc.array(text, { maxLength: 3 });
  const expiresAtMs = fc.oneof(
    fc.constantFrom(undefined, -5, 0, 1e300),
    fc.double({ min: 1e12, max: 3e14, noNaN: true }),
  );
  const principal = fc.record({
    subject: text,
    issuer: text,
    iss: text,
    tenant: text,
    scopes: texts,
    roles: texts,
    permissions: texts,
    expiresAtMs,
    kid: text,
  });
  const decisions = fc.oneof(
    fc
      .record({
        mode: fc.constantFrom("verified", "anonymous"),
        authSource: text,
        warnings: texts,
        principal: fc.option(principal, { nil: undefined }),
        claimsJson: text,
      })
      .map(allowance),
    fc.tuple(fc.constantFrom(...Object.keys(REASONS)), text).map(([reason, detail]) => denial(reason, detail)),
  );
  const unused = new Set(VerifyResponseSchema.fields.map(({ localName }) => localName));
  fc.assert(
    fc.property(decisions, text, (decision, id) => {
      const message = create(VerifyResponseSchema, fromDecision(decision, id));
      expect(encodeResponse(decision, id)).toBe(
        Buffer.from(toBinary(VerifyResponseSchema, message)).toString("latin1"),
      );
      for (const field of unused) if (message[field]) unused.delete(field);
    }),
    { numRuns: 500 },
  );
  expect([...unused]).toEqual([]);
});
