import fc from "fast-check";
import { expect, it } from "vitest";
import { encodeHeaderValue, identityHeaders } from "../../../dist/src/server/gateway/identity-headers.js";

it.each([
  [undefined, "-"],
  ["", "-"],
  [[], "-"],
  [[null, ""], "-"],
  ["-", "%2D"],
  [["-", "--"], "%2D,--"],
  ["auth0|u-1@example.com", "auth0|u-1@example.com"],
  ["Zoë, a+b\r\n100%", "Zo%C3%AB%2C%20a%2Bb%0D%0A100%25"],
  ["🔑", "%F0%9F%94%91"],
  ["\ud800", "-"],
  [[0, false, -1.5], "0,false,-1.5"],
  [{ a: [1] }, "%7B%22a%22:%5B1%5D%7D"],
])("encodes %j as %s", (value, encoded) => expect(encodeHeaderValue(value)).toBe(encoded));

it("encodes any list so that it is safe in a header and decodes to the same", () => {
  const item = fc.oneof(fc.string({ unit: "binary", minLength: 1 }), fc.string({ minLength: 1 }), fc.constant("-"));
  fc.assert(
    fc.property(fc.array(item), (items) => {
      const value = encodeHeaderValue(items);
      expect(value).toMatch(/^[!-~]+$/);
      const parts = value === "-" ? [] : value.split(",");
      expect(parts.map(decodeURIComponent)).toEqual(items);
      expect(parts.map((part) => new URLSearchParams(`a=${part}`).get("a"))).toEqual(items);
    }),
  );
});

it("reads claims by name or path, and keeps every digit of a long integer", () => {
  const claimsJson = '{"a.b":"1\\" 2","a":{"b":[1234567890123456789,2.50]},"n":-9007199254740993}';
  const paths = { name: ["a.b"], path: ["a", "b"], n: ["n"], inherited: ["constructor"] };
  const claimHeaders = Object.entries(paths).map(([header, claim]) => ({ header, claim }));
  expect(identityHeaders({ claimsJson, verified: true }, { claimHeaders })).toMatchObject({
    name: "1%22%202",
    path: "1234567890123456789,2.5",
    n: "-9007199254740993",
    inherited: "-",
  });
});
