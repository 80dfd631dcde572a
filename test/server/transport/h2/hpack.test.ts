import { once } from "node:events";
import { connect } from "node:http2";
import { Duplex } from "node:stream";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Connection } from "../../../../dist/src/server/transport/h2/connection.js";
import { encodeFields, HpackDecoder } from "../../../../dist/src/server/transport/h2/hpack.js";
import { defer } from "../../../support/cleanup.js";

function decode(hex, decoder = new HpackDecoder()) {
  const bytes = Buffer.from(hex.replaceAll(" ", ""), "hex");
  return decoder.decode(bytes, 0, bytes.length).map(({ name, value }) => `${name}: ${value}`);
}

// The examples of RFC 7541, appendix C. Each step has its block, its headers, and the size of the table after it.
const REQUESTS = [
  [[":method: GET", ":scheme: http", ":path: /", ":authority: www.example.com"], 57],
  [[":method: GET", ":scheme: http", ":path: /", ":authority: www.example.com", "cache-control: no-cache"], 110],
  [
    [":method: GET", ":scheme: https", ":path: /index.html", ":authority: www.example.com", "custom-key: custom-value"],
    164,
  ],
];
const response = (status, second, ...rest) => [
  `:status: ${status}`,
  "cache-control: private",
  `date: Mon, 21 Oct 2013 20:13:${second} GMT`,
  "location: https://www.example.com",
  ...rest,
];
const COOKIE = "set-cookie: foo=ASDJKHQKBZXOQWEOPIUAXQWEOIU; max-age=3600; version=1";
const RESPONSES = [
  [response(302, 21), 222],
  [response(307, 21), 222],
  [response(200, 22, "content-encoding: gzip", COOKIE), 215],
];
/** The responses assume a table of 256 bytes. */
const SMALL_TABLE = "3fe101";

test.each([
  [
    "C.2.1",
    ["400a 6375 7374 6f6d 2d6b 6579 0d63 7573 746f 6d2d 6865 6164 6572"],
    [[["custom-key: custom-header"], 55]],
  ],
  ["C.2.2", ["040c 2f73 616d 706c 652f 7061 7468"], [[[":path: /sample/path"], 0]]],
  ["C.2.3", ["1008 7061 7373 776f 7264 0673 6563 7265 74"], [[["password: secret"], 0]]],
  ["C.2.4", ["82"], [[[":method: GET"], 0]]],
  [
    "C.3",
    [
      "8286 8441 0f77 7777 2e65 7861 6d70 6c65 2e63 6f6d",
      "8286 84be 5808 6e6f 2d63 6163 6865",
      "8287 85bf 400a 6375 7374 6f6d 2d6b 6579 0c63 7573 746f 6d2d 7661 6c75 65",
    ],
    REQUESTS,
  ],
  [
    "C.4",
    [
      "8286 8441 8cf1 e3c2 e5f2 3a6b a0ab 90f4 ff",
      "8286 84be 5886 a8eb 1064 9cbf",
      "8287 85bf 4088 25a8 49e9 5ba9 7d7f 8925 a849 e95b b8e8 b4bf",
    ],
    REQUESTS,
  ],
  [
    "C.5",
    [
      `${SMALL_TABLE} 4803 3330 3258 0770 7269 7661 7465 611d 4d6f 6e2c 2032 3120 4f63 7420 3230 3133 2032 303a 3133` +
        "3a32 3120 474d 546e 1768 7474 7073 3a2f 2f77 7777 2e65 7861 6d70 6c65 2e63 6f6d",
      "4803 3330 37c1 c0bf",
      "88c1 611d 4d6f 6e2c 2032 3120 4f63 7420 3230 3133 2032 303a 3133 3a32 3220 474d 54c0 5a04 677a 6970 7738 666f" +
        "6f3d 4153 444a 4b48 514b 425a 584f 5157 454f 5049 5541 5851 5745 4f49 553b 206d 6178 2d61 6765 3d33 3630 303b" +
        "2076 6572 7369 6f6e 3d31",
    ],
    RESPONSES,
  ],
  [
    "C.6",
    [
      `${SMALL_TABLE} 4882 6402 5885 aec3 771a 4b61 96d0 7abe 9410 54d4 44a8 2005 9504 0b81 66e0 82a6 2d1b ff6e 919d` +
        "29ad 1718 63c7 8f0b 97c8 e9ae 82ae 43d3",
      "4883 640e ffc1 c0bf",
      "88c1 6196 d07a be94 1054 d444 a820 0595 040b 8166 e084 a62d 1bff c05a 839b d9ab 77ad 94e7 821d d7f2 e6c7 b335" +
        "dfdf cd5b 3960 d5af 2708 7f36 72c1 ab27 0fb5 291f 9587 3160 65c0 03ed 4ee5 b106 3d50 07",
    ],
    RESPONSES,
  ],
])("example %s of RFC 7541 decodes", (_, blocks, expected) => {
  const decoder = new HpackDecoder();
  expect(blocks.map((block) => [decode(block, decoder), decoder.tableBytes])).toEqual(expected);
});

test("the integers of example C.1 decode", () => {
  const sizeAfter = (hex) => {
    const decoder = new HpackDecoder();
    decode(hex, decoder);
    return decoder.maxTableBytes;
  };
  expect(["2a", "3f9a0a"].map(sizeAfter)).toEqual([10, 1337]);
});

test.each([
  ["80", "an index is in neither table"],
  ["be", "an index is in neither table"],
  ["7e 01 61", "an index is in neither table"],
  ["ff 80 80 80 80 80 00", "an integer is too long"],
  ["ff 80", "cut short"],
  ["00 02 61", "cut short"],
  ["01", "cut short"],
  ["01 7f ff ff ff ff 7f", "cut short"],
  ["3f e2 1f", "too large"],
  ["82 20", "follows a field"],
  ["01 81 18", "wrong padding"],
  ["01 82 1f ff", "wrong padding"],
  ["01 84 ff ff ff ff", "the end symbol"],
])("the block %s is refused: %s", (hex, message) => expect(() => decode(hex)).toThrow(message));

test("an entry that is larger than the table empties it, also where it takes its name from there", () => {
  const decoder = new HpackDecoder();
  expect(decode("3f 09 40 01 61 01 62", decoder)).toEqual(["a: b"]);
  expect(decode(`7e 08 ${"63".repeat(8)}`, decoder)).toEqual(["a: cccccccc"]);
  expect(() => decode("be", decoder)).toThrow("neither table");
});

test.each([[["a", "b\r\nc: d"]], [["a", "\0"]], [["a", "€"]], [["A", "b"]], [[":status", "200"]], [["", "b"]]])(
  "a reply cannot have the header %j",
  (fields) => expect(() => encodeFields(fields)).toThrow("invalid header"),
);

test("any headers pass from nghttp2 to us and back, whatever size of table it allows", async () => {
  const socket = new Duplex({
    read() {},
    write(chunk, _, done) {
      connection.receive(chunk);
      setImmediate(done);
    },
  });
  const flush = () => socket.push(connection.takeOutput(), "latin1");
  const echoed = (headers) => Object.entries(headers).filter(([name]) => !name.startsWith(":") && name !== "date");
  const connection = new Connection({
    onCall: (call) => call.reply(200, echoed(call.headers).flat(), ""),
    onWork: () => setImmediate(flush),
    onError: (error) => socket.destroy(error),
  });
  const session = connect("http://localhost", { createConnection: () => socket });
  defer(() => session.destroy());
  // nghttp2 uses the Huffman code only where that is shorter, so each rare byte comes among common ones.
  const rare = fc.oneof(fc.integer({ min: 0x21, max: 0x7e }), fc.integer({ min: 0x80, max: 0xff }));
  const padded = fc.array(rare, { maxLength: 8 }).map((codes) => String.fromCharCode(...codes) + "e".repeat(70));
  const value = fc.oneof(padded, fc.constantFrom("", "a b\tc", "gzip, deflate", "0".repeat(127), "x".repeat(9000)));
  const name = fc.oneof(
    fc.constantFrom(
      "accept-encoding",
      "accept-language",
      "authorization",
      "from",
      "refresh",
      "via",
      "www-authenticate",
    ),
    fc.stringMatching(/^x[a-z\d_.-]{0,6}$/),
  );
  const tableSize = fc.constantFrom(undefined, undefined, 0, 100, 4096, 65_536);
  await fc.assert(
    fc.asyncProperty(fc.dictionary(name, value, { maxKeys: 6 }), tableSize, async (headers, headerTableSize) => {
      if (headerTableSize !== undefined) await new Promise((done) => session.settings({ headerTableSize }, done));
      const [reply] = await once(session.request({ ":path": "/", ...headers }).resume(), "response");
      expect(Object.fromEntries(echoed(reply))).toEqual({ ...headers });
    }),
    { numRuns: 500 },
  );
});
