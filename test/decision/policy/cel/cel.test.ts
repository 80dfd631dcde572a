import { describe, expect, it } from "vitest";
import { compileCel } from "../../../../dist/src/decision/policy/cel/cel.js";

const CLAIMS = `{"sub":"user-1","level":3,"score":2.5,"ids":[1,2],"big":9007199254740993,"iat":1700000000,
  "exp":1700003600,"yes":true,"text":"true","nothing":null,"org":{"groups":["a","b"]},"https://x.example/plan":"pro",
  "odd":{"$typeName":"google.protobuf.BoolValue","value":true},"__proto__":{"admin":true}}`;
const HTTP = { method: "GET", path: "/a", host: "shop.example" };
const holds = (source, http = {}) => compileCel(source)(CLAIMS, { ...HTTP, ...http });

describe("claims", () => {
  it.each([
    "claims.yes",
    '"a" in claims.org.groups && claims.org.groups.all(group, group.size() == 1)',
    'claims["https://x.example/plan"] == "pro"',
    'claims.sub.matches("^user-[0-9]+$") && claims.sub.split("-")[1] == "1"',
    "claims.level == 3 && claims.level == 3.0 && claims.level >= 3 && claims.score < 3",
    "claims.level in [1, 3] && 2 in claims.ids && claims.ids == [1, 2]",
    "claims.level + 1 == 4 && 1 - claims.level == -2 && claims.score * 2 == 5",
    "claims.level / 2 == 1.5 && claims.level % 2 == 1 && claims.exp - claims.iat <= 60 * 60",
    "claims.big == 9007199254740993 && claims.big != 9007199254740992 && claims.big > 9007199254740992",
    'string(claims.big) == "9007199254740993" && string(claims.level) == "3"',
    'timestamp(claims.iat) == timestamp("2023-11-14T22:13:20Z")',
    'timestamp(int(claims.exp)) - timestamp(claims.iat) == duration("1h")',
    "!has(claims.missing) && !has(claims.constructor) && !has(claims.admin)",
    "!has(claims.nothing) && claims.nothing == null",
    "claims.missing || claims.yes",
    "claims.odd.value",
    'strings.quote("a").size() == 3 && [{"url": 1}].all(request, request.url == 1)',
  ])("meet %s", (source) => expect(holds(source)).toBe(true));

  it.each([
    ["false", "claims.level > 3"],
    ["a missing claim", 'claims.missing != "banned"'],
    ["a missing claim, negated", "!claims.missing"],
    ["text for a boolean", "claims.text == true"],
    ["text for a result", "claims.text"],
    ["a number for a result", "claims.level"],
    ["a message's look-alike for a result", "claims.odd"],
    ["a wrong type", '!("x" in claims.sub)'],
    ["a division by zero", "claims.level / 0 > 1"],
    ["a time out of range", 'timestamp(claims.big) > timestamp("2020-01-01T00:00:00Z")'],
  ])("fail on %s", (_name, source) => expect(holds(source)).toBe(false));

  it("are empty for a caller without a token", () => {
    expect(compileCel("claims.size() == 0")("", undefined)).toBe(true);
  });
});

describe("the request", () => {
  it.each([
    ["method", "get", "GET"],
    ["host", "Shop.Example.:8443", "shop.example"],
    ["host", "[::1]:80", "[::1]"],
    ["path", "/a/b/?c=/../é", "/a/b/"],
    ["path", "/admin/caf%C3%A9%20x+y", "/admin/café x+y"],
    ["path", "/.well-known/a..b/100%25", "/.well-known/a..b/100%"],
  ])("shows the %s %s as %s", (part, given, seen) => {
    expect(holds(`request.${part} == "${seen}"`, { [part]: given })).toBe(true);
  });

  it("has no path that escapes a character which needs none", () => {
    for (let code = 0x20; code < 0x7f; code++) {
      const readable = !/[\w.~/\\;-]/.test(String.fromCharCode(code));
      const path = `/a%${code.toString(16)}`;
      for (const spelling of [path, path.toUpperCase()])
        expect(holds('request.path != "x"', { path: spelling })).toBe(readable);
    }
  });

  const ODD_PATHS = [
    ...["", "*", "admin", "http://shop.example/admin", "/a, /admin", "/a?b, /admin", "/a#b", "/é"],
    ...["/public/../admin", "/public/%2e%2E/admin", "/./admin", "/a/..", "//admin", "/a//b", "/a\\b", "/a%5Cb"],
    ...["/a%2fb", "/admin;x/b", "/admin%3Bx", "/%2561dmin", "/a%00", "/a%0a", "/a%", "/%c0%ae"],
  ];
  it.each([
    ...ODD_PATHS.map((path) => ["path", path]),
    ...["", "a.example, b.example", "u@a.example", "a.example/b", "a.example.."].map((host) => ["host", host]),
    ...["", "GET, PUT"].map((method) => ["method", method]),
  ])("has no %s for %j, so that even a negation fails", (part, given) => {
    expect(holds(`request.${part} != "x"`)).toBe(true);
    expect(holds(`request.${part} != "x"`, { [part]: given })).toBe(false);
    expect(holds("claims.yes", { [part]: given })).toBe(true);
  });
});

it.each([
  ["claims.level >", /expecting/],
  ["claim.level > 1", "claim is not defined"],
  ["claims.ids.all(id, id > 0) && id > 0", "id is not defined"],
  ['{"a": [user]}.size() == 1', "user is not defined"],
  ['request.url == "/"', "request.url is not defined"],
  ["has(request.headers)", "request.headers is not defined"],
  ['claims.sub.beginsWith("a")', "beginsWith is not a known function"],
  ['startsWith(claims.sub, "a")', "startsWith cannot be called as a function of 2 arguments"],
  ["claims.sub.startsWith()", "startsWith cannot be called as a method of 0 arguments"],
  ['claims.sub.matches("(")', "missing closing )"],
])("%s does not compile", (source, message) => expect(() => compileCel(source)).toThrow(message));
