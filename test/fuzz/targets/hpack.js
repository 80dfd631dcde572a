// Header blocks, separated by two zero bytes, through one decoder.
import assert from "node:assert/strict";
import { ConnectionError } from "../../../dist/src/server/transport/h2/frames.js";
import { encodeFields, HpackDecoder, sizeOf } from "../../../dist/src/server/transport/h2/hpack.js";
import { readRequestHead } from "../../../dist/src/server/transport/h2/request-head.js";
import { headerBlock, requestFields } from "../../support/h2-frames.js";

const fields = { cookie: "a=b", te: "trailers", "content-length": "0", host: "a", "x-a": " b " };
export const seeds = [
  headerBlock(requestFields("GET", "/auth?a", fields), { indexed: true }),
  headerBlock({ ":method": "CONNECT", ":authority": "a:1" }),
  ...[
    "828684418cf1e3c2e5f23a6ba0ab90f4ff0000828684be5886a8eb10649cbf0000828785bf408825a849e95ba97d7f8925a849e95bb8e8b4bf",
    "3fe101488264025885aec3771a4b6196d07abe941054d444a8200595040b8166e082a62d1bff00004883640effc0bf",
    "203fe11f100870617373776f726406736563726574",
  ].map((hex) => Buffer.from(hex, "hex")),
];

const pairsOf = (decoded) => decoded.flatMap(({ name, value }) => [name, value]);

function attempt(decoder, bytes, start, end) {
  try {
    return decoder.decode(bytes, start, end);
  } catch (error) {
    if (!(error instanceof ConnectionError)) throw error;
    return undefined;
  }
}

export function fuzz(data) {
  const [alone, amid] = [new HpackDecoder(), new HpackDecoder()];
  for (const text of data.toString("latin1").split("\0\0")) {
    const block = Buffer.from(text, "latin1");
    const decoded = attempt(alone, block, 0, block.length);
    // The bytes around a block belong to other frames, and must not count.
    const surrounded = attempt(amid, Buffer.concat([data, block, data]), data.length, data.length + block.length);
    assert.deepEqual(surrounded && pairsOf(surrounded), decoded && pairsOf(decoded));
    if (!decoded) return;
    const tableBytes = alone.table.reduce((size, field) => size + sizeOf(field), 0);
    assert.ok(tableBytes === alone.tableBytes && tableBytes <= 4096);

    const head = readRequestHead(decoded);
    if (!head || head.tooLarge) continue;
    // No header of a request is lost, and none holds what HTTP/1.1 would refuse.
    for (const { name, value } of decoded) {
      assert.ok(head.headers[name].includes(value.replace(/^[ \t]+|[ \t]+$/g, "")));
      assert.ok([...(name + value)].every((char) => char === "\t" || (char >= " " && char !== "\x7f")));
    }
    const ordinary = pairsOf(decoded.filter(({ name }) => !name.startsWith(":")));
    const encoded = Buffer.from(encodeFields(ordinary), "latin1");
    assert.deepEqual(pairsOf(new HpackDecoder().decode(encoded, 0, encoded.length)), ordinary);
  }
}
