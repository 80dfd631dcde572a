// A small fuzzer that is guided by V8's own block coverage: an input that takes a new branch of dist/src, or takes one
// a new number of times, joins the corpus. Jazzer.js would do this better, but its binary needs glibc 2.38, which
// Debian 12 lacks.
import { Session } from "node:inspector";

const MAX_INPUT_BYTES = 4096;
/** Reading the coverage costs far more than most inputs, so it is read for this many at once. */
const BATCH = 32;
/** One input that takes longer is a finding: at this size, it means that the time grows faster than the input. */
const SLOW_MS = 1000;
/** Coverage does not see into a regular expression, so the signs that ours look for are offered outright. */
const SIGNS = [
  ...'"\\,;=:/.%#?{}[]-_ \t\n\r\0',
  "..",
  "%2e",
  "%2f",
  "%25",
  "%3b",
  "%5c",
  "\\u",
  "\\ud800",
  "null",
  "e9",
  "9".repeat(17),
  "\xff",
];

/** Starts to count. Only modules that are loaded afterwards are counted by block. Returns a reader that also resets. */
export function startCoverage() {
  const session = new Session();
  session.connect();
  session.post("Profiler.enable");
  session.post("Profiler.startPreciseCoverage", { callCount: true, detailed: true });
  return () => {
    let scripts;
    // A session within one thread answers at once.
    session.post("Profiler.takePreciseCoverage", (_, answer) => {
      scripts = answer.result.filter(({ url }) => url.includes("/dist/src/"));
    });
    return scripts.flatMap(({ scriptId, functions }) =>
      functions.flatMap(({ ranges }) =>
        ranges.map(({ startOffset, endOffset, count }) => ({
          block: `${scriptId} ${startOffset} ${endOffset}`,
          count,
        })),
      ),
    );
  };
}

/** Returns a function that makes a new input from those in `corpus`. The same seed gives the same inputs. */
export function createMutator(corpus, seed) {
  let state = seed >>> 0 || 1;
  function below(limit) {
    // Marsaglia's xorshift.
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) % Math.max(1, limit);
  }
  const oneOf = (list) => list[below(list.length)];
  const words = [...new Set(corpus.flatMap((input) => input.toString("latin1").match(/[\w#+-]{2,24}/g) ?? []))];
  const text = (list) => Buffer.from(oneOf(list) ?? "", "latin1");
  function pieceOf(input) {
    const start = below(input.length);
    return input.subarray(start, start + 1 + below(oneOf([4, 32, 256])));
  }
  const insertions = [
    () => Buffer.alloc(0),
    () => Buffer.of(below(256)),
    (input, at) => Buffer.of(input[at] ^ (1 << below(8))),
    () => text(SIGNS),
    () => text(SIGNS),
    () => text(words),
    () => pieceOf(oneOf(corpus)),
    (input) => Buffer.concat(Array(oneOf([2, 3, 120])).fill(pieceOf(input))),
  ];
  return () => {
    let input = oneOf(corpus);
    for (let edits = oneOf([1, 1, 2, 4]); edits > 0; edits--) {
      const at = below(input.length + 1);
      const removed = oneOf([0, 0, 1, 1, below(16), below(input.length)]);
      input = Buffer.concat([input.subarray(0, at), oneOf(insertions)(input, at), input.subarray(at + removed)]);
    }
    return input.subarray(0, MAX_INPUT_BYTES);
  };
}

/** Runs `target` on the corpus, then on mutations, until the time is up or an input fails. `onNew` is told of each new input. */
export function fuzzFor(seconds, { target, corpus, seed, takeCoverage, onNew }) {
  const [features, blocks] = [new Set(), new Set()];
  const mutate = createMutator(corpus, seed);
  let runs = 0;
  let current;

  function run(input) {
    current = input;
    const before = process.cpuUsage();
    target(input);
    if (process.cpuUsage(before).user > SLOW_MS * 1000) throw new Error(`it took more than ${SLOW_MS} ms`);
  }

  function addsTo(known, names) {
    const { size } = known;
    for (const name of names) known.add(name);
    return known.size > size;
  }

  function isNew(input) {
    run(input);
    return addsTo(
      features,
      takeCoverage().map(({ block, count }) => `${block} ${Math.clz32(count)}`),
    );
  }

  try {
    corpus.forEach(isNew);
    for (const endMs = performance.now() + seconds * 1000; performance.now() < endMs; runs += BATCH) {
      const batch = Array.from({ length: BATCH }, mutate);
      batch.forEach(run);
      const reached = takeCoverage().flatMap(({ block, count }) => (count > 0 ? block : []));
      // One by one, if the batch has reached a new block. Else only its first, for the counts.
      for (const input of (addsTo(blocks, reached) ? batch : batch.slice(0, 1)).filter(isNew)) {
        corpus.push(input);
        onNew(input);
      }
    }
    return { runs, features: features.size };
  } catch (error) {
    return { runs, features: features.size, finding: { input: current, error } };
  }
}
