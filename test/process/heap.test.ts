import { expect, test } from "vitest";
import { findTool } from "../../scripts/tools.js";
import { runProcess } from "../support/process.js";

/** Keeps many young objects alive, which makes V8 grow the young generation. Prints its largest size, in MiB. */
const script = (limit) => `
  import { getHeapSpaceStatistics } from "node:v8";
  import { limitHeap } from "${new URL("../../dist/src/process/heap.js", import.meta.url)}";
  if (${limit}) limitHeap();
  const kept = [];
  let largest = 0;
  for (let turn = 0; turn < 4000; turn++) {
    kept[turn % 400] = Array.from({ length: 1000 }, (_, index) => [index]);
    await new Promise(setImmediate);
    largest = Math.max(largest, getHeapSpaceStatistics().find((space) => space.space_name === "new_space").space_size);
  }
  console.log(largest / 2 ** 20);`;

test.skipIf(!findTool("node-24"))("on Node 24, the young generation stops at 32 MiB", async () => {
  const largest = async (limit) =>
    Number(
      (await runProcess(findTool("node-24"), ["--max-semi-space-size=64", "--input-type=module", "-e", script(limit)]))
        .stdout,
    );
  const [free, limited] = await Promise.all([largest(false), largest(true)]);
  expect([free > 32, limited]).toEqual([true, 32]);
});
