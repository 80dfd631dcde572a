// The Huffman code of HPACK (RFC 7541 section 5.2 and appendix B). Only requests use it, so this only decodes.

import { ConnectionError } from "./frames.js";

/** The bits of each byte's code, and of the end-of-string symbol. The code is canonical, so these define it. */
const CODE_LENGTHS = [
  13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28, 28, 28, 28, 28, 28,
  28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 15, 6, 12, 10,
  13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19, 13, 14, 6, 15, 5, 6, 5, 6,
  5, 6, 6, 6, 5, 7, 7, 6, 6, 6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22, 22, 23,
  22, 23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22, 21, 20, 22, 22,
  23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23, 26, 26,
  20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19, 21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27,
  27, 20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25, 25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27,
  27, 27, 27, 26, 30,
];
const END_OF_STRING = 256;
const SHORTEST_CODE_BITS = 5;
const MAX_PADDING_BITS = 7;

/** Two entries for each inner node, by the next bit: another inner node, or the complement of a symbol. */
function buildTree(): number[] {
  const tree = [0, 0];
  const symbols = CODE_LENGTHS.map((length, symbol) => ({ length, symbol })).sort((a, b) => a.length - b.length);
  let [code, lastLength] = [0, 0];
  for (const { length, symbol } of symbols) {
    code <<= length - lastLength;
    lastLength = length;
    let node = 0;
    for (let shift = length - 1; shift > 0; shift--) {
      const branch = 2 * node + ((code >>> shift) & 1);
      tree[branch] ||= tree.push(0, 0) / 2 - 1;
      node = tree[branch];
    }
    tree[2 * node + (code++ & 1)] = ~symbol;
  }
  return tree;
}

const TREE = buildTree();

/** A step takes four bits from a node. Its low byte is the next node, and above that is 1 + the symbol that it ended. */
const STEPS = Uint32Array.from({ length: 8 * TREE.length }, (_, index) => {
  let [node, ended] = [index >>> 4, 0];
  for (let shift = 3; shift >= 0; shift--) {
    node = TREE[2 * node + ((index >>> shift) & 1)] as number;
    if (node < 0) [node, ended] = [0, 1 + ~node];
  }
  return (ended << 8) | node;
});

/** The nodes at which a string may end: its padding is up to seven bits, all ones. */
const ENDS = [0];
while (ENDS.length <= MAX_PADDING_BITS) ENDS.push(TREE[2 * (ENDS.at(-1) as number) + 1] as number);

const scratch = Buffer.alloc(16_384);

/** The decoded bytes, one to a character. */
export function decodeHuffman(bytes: Buffer, start: number, end: number): string {
  const most = Math.ceil((8 * (end - start)) / SHORTEST_CODE_BITS);
  const text = most <= scratch.length ? scratch : Buffer.alloc(most);
  let length = 0;
  let node = 0;
  for (let half = 2 * start; half < 2 * end; half++) {
    const bits = ((bytes[half >>> 1] as number) >>> (half & 1 ? 0 : 4)) & 0xf;
    const step = STEPS[(node << 4) | bits] as number;
    const symbol = (step >>> 8) - 1;
    if (symbol === END_OF_STRING) throw new ConnectionError("COMPRESSION_ERROR", "a string holds the end symbol");
    if (symbol >= 0) text[length++] = symbol;
    node = step & 0xff;
  }
  if (!ENDS.includes(node)) throw new ConnectionError("COMPRESSION_ERROR", "a string has the wrong padding");
  return text.toString("latin1", 0, length);
}
