import { describe, expect, it } from "vitest";
import { compileClaimExpression } from "../../../../dist/src/decision/policy/cel/cel.js";

const CLAIMS = {
  sub: "user-1",
  auth: "read,write",
  level: 3,
  id: 18446744073709551617n,
  nothing: null,
  mixed: ["a", 1],
  grants: [
    { name: "read", on: true },
    { name: "write", on: false },
  ],
  odd: { $typeName: "google.protobuf.StringValue", value: "admin" },
};

describe("a claim mapping's expression", () => {
  it.each([
    ["claims.sub", "user-1"],
    ['claims["sub"] + "@shop"', "user-1@shop"],
    ['claims.auth.split(",")', ["read", "write"]],
    ["claims.grants.map(g, g.name)", ["read", "write"]],
    ['claims.grants.filter(g, g.on).map(request, request.name) + ["x"]', ["read", "x"]],
    ['claims.level > 5 ? ["admin"] : []', []],
    ['has(claims.sub) ? "user" : null', "user"],
    ["string(claims.id)", "18446744073709551617"],
    ["strings.quote(claims.sub)", '"user-1"'],
  ])("%s gives %j", (source, result) => expect(compileClaimExpression(source)(CLAIMS)).toEqual(result));

  it.each([
    "claims.missing",
    "claims.level",
    "claims.nothing",
    "claims.mixed",
    "claims.grants",
    "claims.odd",
    "claims.grants.map(g, g.missing)",
    "[[claims.sub]]",
  ])("%s gives nothing", (source) => expect(compileClaimExpression(source)(CLAIMS)).toBeUndefined());

  it("does not throw on claims that are nested too deeply", () => {
    const deep = JSON.parse(`${"[".repeat(50_000)}${"]".repeat(50_000)}`);
    expect(compileClaimExpression("claims.deep")({ deep })).toBeUndefined();
  });

  it.each([
    ["claims.", /expecting/],
    ["claim.sub", "claim is not defined; the only variable is claims"],
    ["request.path", "request is not defined; the only variable is claims, because a mapping runs once per token"],
    ["request.url", "request is not defined"],
    ["claims.sub.explode()", "explode is not a known function"],
  ])("%s does not compile", (source, message) => expect(() => compileClaimExpression(source)).toThrow(message));

  it.each([
    ...[
      'claims.a == "b"',
      "claims.a < 1",
      '"a" in claims.b',
      "claims.a || claims.b",
      "claims.a && claims.b",
      "!claims.a",
    ],
    ...[
      "has(claims.a)",
      "claims.a.exists(x, x)",
      "claims.a.all(x, x)",
      "claims.a.exists_one(x, x)",
      "1",
      "null",
      "true",
    ],
    ...[
      "claims",
      '{"a": "b"}',
      "[1]",
      "claims.a + 1",
      "claims.a * claims.b",
      "claims.a % claims.b",
      "-claims.a",
      "size(claims.a)",
    ],
    ...['claims.a.startsWith("b")', "int(claims.a)", "timestamp(claims.a)", "claims.a ? 1 : 2"],
  ])("%s is refused, because it never gives text", (source) => {
    expect(() => compileClaimExpression(source)).toThrow("never a string or a list of strings");
  });
});
