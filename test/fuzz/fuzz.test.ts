import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { ROOT } from "../../scripts/run.js";
import { runProcess } from "../support/process.js";
import { createMutator, fuzzFor } from "./fuzzer.js";

test.each(readdirSync(new URL("targets", import.meta.url)))(
  "%s holds on its seeds and on mutations of them",
  async (file) => {
    const { seeds, fuzz } = await import(new URL(`targets/${file}`, import.meta.url).href);
    const corpus = seeds.map((seed) => Buffer.from(seed));
    for (const input of [...corpus, ...Array.from({ length: 300 }, createMutator(corpus, 7519))])
      expect(() => fuzz(input), input.toString("hex")).not.toThrow();
  },
);

test("the fuzzer reports the input that fails", () => {
  function target(input) {
    if (input.includes("%2e")) throw new Error("found");
  }
  const { finding } = fuzzFor(30, { target, corpus: [Buffer.from("/a")], seed: 1, takeCoverage: () => [] });
  expect(String(finding.input)).toContain("%2e");
});

test("the script sees the coverage of the built program", async () => {
  const { code, stdout } = await runProcess(process.execPath, ["scripts/fuzz.js", "--seconds=1", "cookies"], {
    cwd: ROOT,
  });
  expect([code, stdout]).toEqual([0, expect.stringMatching(/^cookies: \d+ inputs, [1-9]\d+ coverage features/)]);
});
