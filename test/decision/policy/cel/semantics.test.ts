import fc from "fast-check";
import { afterEach, describe, expect, it, vi } from "vitest";
import { compileCel } from "../../../../dist/src/decision/policy/cel/cel.js";

const CLAIMS = String.raw`{"seven":7,"two":2,"zero":0,"half":0.5,"yes":true,"nothing":null,"list":["a","b"],
  "safe":9007199254740991,"big":9007199254740993,"max":9223372036854775807,"wide":18446744073709551615,
  "huge":340282366920938463463374607431768211457,"vast":1${"0".repeat(400)},"quintillion":1000000000000000000,
  "decimal":9007199254740992.75,"lower":9007199254740992.5,"exponent":1.00000000000000000000001e21,
  "whole":9007199254740993.0,"power":1e21,"endless":1e999,"nanos":1700000000123456789,
  "high":"\ud83d","low":"\ude00"}`;

/** A policy denies on false and on an error alike, so the negation tells them apart. */
function outcome(source, claims = CLAIMS) {
  if (compileCel(source)(claims, undefined)) return true;
  return compileCel(`(${source}) == false`)(claims, undefined) ? false : "error";
}
const holds = (sources) => it.each(sources)("%s", (source) => expect(outcome(source)).toBe(true));
/** Whatever value the expression had, it would differ from the type `type`. */
const fails = (sources) =>
  it.each(sources)("%s is an error", (source) => expect(outcome(`(${source}) != type`)).toBe("error"));
const calls = (name, texts) => texts.map((text) => `${name}(${JSON.stringify(text)})`);

describe("conversions", () => {
  it("deny an empty text for a number", () => {
    expect(outcome("int(claims.risk) < 50", '{"risk":""}')).toBe("error");
    expect(outcome("int(claims.risk) < 50", '{"risk":"7"}')).toBe(true);
  });
  const NO_NUMBERS = ["", " ", " 1", "1 ", "1\n", "0x10", "0b1", "0o7", "1_0", "1n", "-", "abc", "١"];
  fails([
    ...calls("int", [...NO_NUMBERS, "1e3", "1.0", "Infinity", "9223372036854775808"]),
    ...calls("uint", [...NO_NUMBERS, "+1", "-0", "-1", "18446744073709551616"]),
    ...calls("double", [...NO_NUMBERS, ".", "1e", "1e999", "1,5"]),
    ...calls("bool", ["", "yes", " true", "tRUE"]),
    "int(null)",
    "int(true)",
    "int([])",
    "string(null)",
    "bytes(claims.high)",
    String.raw`string(b"\xff")`,
  ]);
  holds([
    'int("+7") == 7 && int("-007") == -7 && uint("7") == 7u && int(-7.9) == -7',
    'double("1e3") == 1000 && double(".5") == 0.5 && double("-5.") == -5',
    'double("Infinity") > claims.vast && double("-inf") < 0',
    'bool("T") && !bool("F")',
    String.raw`string(b"\xef\xbb\xbfadmin") == "\ufeffadmin"`,
    'string(1700000000.0) == "1700000000" && string(claims.half) == "0.5" && string(1e21) == "1e+21"',
  ]);
});

describe("arithmetic", () => {
  holds([
    "claims.seven % claims.two == 1 && -claims.seven % claims.two == -1 && claims.half % 2 == 0.5",
    "claims.seven / claims.two == 3.5 && 7 / 2 == 3 && 0.1 + 0.2 == 0.30000000000000004",
    "18446744073709551615u / 1u == claims.wide",
  ]);
  fails([
    ...[
      "claims.seven % claims.zero",
      "claims.half % claims.two",
      "claims.big % claims.zero",
      "claims.big / claims.zero",
    ],
    ...["claims.big / 0", "claims.zero / 0", 'double("NaN") + 1', 'double("Infinity") + 1'],
    ...["<", "<=", ">", ">="].flatMap((operator) => [
      `claims.zero / claims.zero ${operator} 1`,
      `1.0 ${operator} double("NaN")`,
      `1u ${operator} double("NaN")`,
    ]),
  ]);
});

describe("numbers past 2^53", () => {
  holds([
    "claims.big > 9007199254740992.0 && claims.big != 9007199254740992.0 && claims.big > claims.safe + 1",
    "!(claims.big in [9007199254740992.0, 9007199254740992]) && claims.big in [9007199254740993u]",
    "claims.big + claims.two == 9007199254740995 && claims.big - 1.0 == 9007199254740992",
    "claims.big % claims.two == 1 && claims.big * claims.seven == 63050394783186951 && claims.big / 3.0 == 3002399751580331",
    "claims.safe + claims.two == claims.big && claims.safe + 2 == claims.big",
    'string(claims.safe * claims.safe) == "81129638414606663681390495662081"',
    'string(claims.two * 576460752303423488) == "1152921504606846976"',
    '"%s %d".format([1152921504606846976.0, claims.wide]) == "1152921504606846976 18446744073709551615"',
    "uint(claims.wide) == 18446744073709551615u && claims.wide + 1 == 18446744073709551616 && -claims.wide < 0",
    "claims.wide < 18446744073709551616.0 && int(claims.wide) == claims.wide",
    'string(claims.huge - 1) == "340282366920938463463374607431768211456" && claims.huge % claims.two == 1',
    "claims.vast + claims.two - claims.vast == 2 && claims.vast > 1e308",
    "claims.quintillion == 1e18 && claims.quintillion == int( 1e18) && double(claims.quintillion) == 1e18",
    '"😀" != "" && -claims.quintillion == -1.0e+18 && claims.quintillion == double("1e18")',
    "claims.big / 2 == 4503599627370496",
  ]);
  fails(["claims.max + 1", "uint(claims.huge)", "uint(-claims.big)", "claims.list[claims.big]"]);

  describe("that are rounded", () => {
    holds([
      'claims.exponent > 100 && -claims.exponent < 0u && claims.exponent != 1 && claims.exponent != "a" && has(claims.exponent)',
      "type(claims.exponent) == double && double(claims.exponent) < 1e30 && claims.endless > claims.huge",
      "claims.whole == claims.big && claims.whole != 9007199254740992 && claims.power == 1e21 && claims.power / 2 == 5e20",
      "double(claims.big) > 100.0 && claims.big * 1.5 > claims.big && !(claims.decimal in [1, 2])",
      "int(claims.nanos / 1e9) == 1700000000 && timestamp(claims.nanos / 1e9).getMilliseconds() == 123",
    ]);
    fails([
      ...["claims.decimal == 9007199254740992", "claims.decimal != claims.big", "claims.decimal <= 9007199254740992u"],
      ...["claims.decimal == claims.lower", "claims.decimal in [9007199254740992]", "[claims.decimal] == [claims.big]"],
      ...['{"a": claims.decimal} != {"a": claims.big}', "claims.decimal in {9007199254740992: 1}"],
      ...[
        "9007199254740992 == 9007199254740993.0",
        "claims.endless > claims.vast",
        "claims.decimal % 2",
        "claims.decimal - 1",
      ],
      ...["int(claims.decimal)", "uint(claims.decimal)", "string(claims.decimal)", '"%s".format([claims.decimal])'],
      ...["double(claims.big) == 9007199254740992", 'double("9007199254740993") == 9007199254740992'],
      ...[
        "claims.big + 0.5 == 9007199254740994",
        "claims.big / claims.two == 4503599627370496",
        "int(claims.big / 2.0)",
      ],
      "claims.nanos / 1e9 == (claims.nanos + 1) / 1e9",
    ]);
  });

  it("calculate and compare as integers do, or overflow", () => {
    const integer = fc
      .tuple(
        fc.constantFrom(0n, 2n ** 27n, 2n ** 53n, 2n ** 63n, 2n ** 64n, 10n ** 30n),
        fc.bigInt(-9n, 9n),
        fc.boolean(),
      )
      .map(([base, step, negative]) => (negative ? step - base : step + base));
    const operations = { "+": (a, b) => a + b, "-": (a, b) => a - b, "*": (a, b) => a * b, "%": (a, b) => a % b };
    const isInt64 = (value) => BigInt.asIntN(64, value) === value;
    const isLargeInt64 = (value) => isInt64(value) && !Number.isSafeInteger(Number(value));
    fc.assert(
      fc.property(integer, integer.filter(Boolean), fc.constantFrom(...Object.keys(operations)), (a, b, operator) => {
        const claims = `{"a":${a},"b":${b}}`;
        const exact = operations[operator](a, b);
        const overflows = isLargeInt64(a) && isLargeInt64(b) && !isInt64(exact);
        expect(outcome(`claims.a ${operator} claims.b == ${exact}`, claims)).toBe(overflows ? "error" : true);
        expect(outcome("claims.a < claims.b", claims)).toBe(a < b);
      }),
      { seed: 1, numRuns: 300 },
    );
  });
});

describe("strings", () => {
  holds([
    '"a😀b".size() == 3 && "a😀b".charAt(1) == "😀" && "a😀b".charAt(2) == "b" && "a😀b".charAt(3) == ""',
    '"😀a😀a".indexOf("a") == 1 && "😀a😀a".indexOf("a", 2) == 3 && "😀a😀a".lastIndexOf("a", 2) == 1',
    '"😀a".lastIndexOf("") == 2 && "😀a".indexOf("", 2) == 2 && "".indexOf("a") == -1',
    '"😀ab".substring(1) == "ab" && "a😀b".substring(0, 2) == "a😀"',
    '"a😀".split("") == ["a", "😀"] && "".split("") == [] && "".split(",") == [""]',
    '"a:b:c".split(":", 2) == ["a", "b:c"] && "abc".split("", 2) == ["a", "bc"]',
    '"a:b".split(":", 0) == [] && "a:b".split(":", -4294967295) == ["a", "b"] && "a:b".split(":", 4294967296).size() == 2',
    '"aaa".replace("a", "b", -1) == "bbb" && "aaa".replace("a", "b", 2) == "bba" && "a".replace("a", "b", 0) == "a"',
    '"a😀".replace("", "-") == "-a-😀-" && "ab".replace("", "-", 2) == "-a-b" && "".replace("", "-") == "-"',
    '"a".replace("a", "$&$1") == "$&$1"',
    String.raw`"\uffff" < "😀" && "😀" < "😁" && "a" < "ab" && "a" <= "a" && "b" > "ab" && "" >= ""`,
    String.raw`"\u0085a\ufeff".trim() == "a\ufeff" && "\u212aA".lowerAscii() == "\u212aa" && "ßa".upperAscii() == "ßA"`,
    String.raw`strings.quote("\x00\n") == "\"\x00\\n\""`,
    String.raw`"😀".matches("^.$") && !"a\n".matches("^a$")`,
    '"%s".format([{"a": 1, "B": 2}]) == "{B: 2, a: 1}"',
    '"%.2f %.0e %.1e %.1e".format([2.675, 2.5, 0.00000015, 9.96]) == "2.67 2e+00 1.5e-07 1.0e+01"',
  ]);
  fails([
    ...['"😀".substring(2)', '"😀".charAt(2)', '"😀".indexOf("a", 1)', '"%".format([1])', '"%.999f".format([1.0])'],
    ...['"😀".startsWith(claims.high)', '"😀".endsWith(claims.low)', '"😀".contains(claims.low)'],
    ...['"😀".indexOf(claims.low)', '"😀".split(claims.low)', '"😀".replace(claims.low, "")'],
  ]);
  it("cannot hold a character past U+FFFF in a bytes literal", () => {
    expect(() => compileCel('b"😀".size() == 4')).toThrow("a bytes literal cannot hold");
    expect(outcome('bytes("😀").size() == 4 && b"é".size() == 2')).toBe(true);
  });
});

describe("lists and maps", () => {
  holds([
    '"nothing" in claims && !has(claims.nothing) && !has(claims.nothing.a) && !has(claims.seven.a)',
    'claims.list[claims.zero] == "a" && claims.list[1u] == "b" && claims[claims.yes ? "two" : "zero"] == 2',
    '{7: "a"}[claims.seven] == "a" && {claims.list[0]: 1}.a == 1',
    "claims.list[claims.half] == 1 || true",
    "[0, 1].exists(n, 1 / n == 1) && ![0, 1].all(n, 1 / n == 0)",
  ]);
  fails([
    ...[
      "claims.list[claims.yes]",
      "claims.list[false]",
      "claims.list[claims.half]",
      'claims.list["0"]',
      "claims.list[-1]",
    ],
    ...["claims.list.length", "{1u: 1, 1u: 2}", "{1: 1, 1u: 2}", "has(claims.missing.a)", "1 in [claims.missing, 1]"],
    ...["all", "exists_one", "filter", "map"].map((macro) => `[0, 1].${macro}(n, 1 / n == 1)`),
    ...["[1].exists(n, n)", "[1].filter(n, n)", "claims.nothing.all(n, true)"],
  ]);
});

describe("times", () => {
  fails([
    ...calls("timestamp", [
      "",
      "2023-02-30T00:00:00Z",
      "2023-02-29T00:00:00+01:00",
      "2023-01-01T24:00:00Z",
      "2023-01-01",
    ]),
    ...calls("duration", ["", "-", "+", "1", "1d", " 1s"]),
    ...calls("timestamp(0).getHours", ["", "+25:00", "+01:60", "+01", "Nowhere/Land"]),
  ]);
  holds([
    'timestamp("2024-02-29T00:30:00+01:00") == timestamp("2024-02-28T23:30:00Z")',
    'timestamp(1700000000.1) == timestamp("2023-11-14T22:13:20.1Z") && int(timestamp(-0.5)) == -1',
    String.raw`duration("0") == duration("0s") && duration("1\u03bcs") == duration("1us") && int(duration("1m")) == 60`,
    'string(duration("1.5s")) == "1.5s" && string(duration("10s")) == "10s" && string(timestamp(0.5)) == "1970-01-01T00:00:00.5Z"',
  ]);

  describe.each(["UTC", "America/New_York", "Pacific/Apia"])("on a host in %s", (host) => {
    afterEach(() => vi.unstubAllEnvs());
    it.each([
      ["2024-03-10T02:30:00Z", "getHours()", 2],
      ["2011-12-30T12:00:00Z", "getDate()", 30],
      ["2024-07-01T00:30:00Z", "getDayOfYear()", 182],
      ["2024-06-30T22:30:00Z", 'getDate("Europe/Berlin")', 1],
      ["2024-06-30T22:30:00Z", 'getDayOfWeek("Europe/Berlin")', 1],
      ["2024-01-01T00:30:00Z", 'getDate("UTC")', 1],
      ["2024-01-01T00:00:00Z", 'getMinutes("-00:45")', 15],
      ["1880-01-01T00:00:00Z", 'getSeconds("Europe/Berlin")', 28],
      ["2023-12-31T23:59:59.9999Z", "getFullYear()", 2023],
      ["0050-01-01T00:00:00Z", "getFullYear()", 50],
    ])("%s has %s of %i", (time, getter, value) => {
      vi.stubEnv("TZ", host);
      expect(outcome(`timestamp("${time}").${getter} == ${value}`)).toBe(true);
    });
  });
});
