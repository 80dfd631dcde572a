import { fileURLToPath } from "node:url";
import { isMainThread } from "node:worker_threads";

/** For `startKeyward`: loads this file into the program, so that `retainedBytes` can ask it. */
export const MEMORY_PROBE = {
  nodeArgs: ["--expose-gc", "--import", fileURLToPath(import.meta.url)],
  env: { MEMORY_PROBE: "1" },
};

/** What the program holds, in the heap and in buffers, after a full collection. */
export async function retainedBytes(keyward) {
  const seen = keyward.output().match(/^retained /gm)?.length ?? 0;
  void keyward.signal("SIGUSR2");
  return Number((await keyward.waitFor(new RegExp(`^retained #${seen} (\\d+)\\n`, "m")))[1]);
}

if (process.env.MEMORY_PROBE && isMainThread) {
  let count = 0;
  process.on("SIGUSR2", () => {
    globalThis.gc();
    globalThis.gc();
    const { heapUsed, external } = process.memoryUsage();
    process.stderr.write(`retained #${count++} ${heapUsed + external}\n`);
  });
}
