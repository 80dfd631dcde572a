import { exact, printTable } from "./measure.js";

const LOAD = 50_000;
const HIT_RATES = [0, 0.9, 0.99, 1];

/** Worked out from the measured cost of a hit and of a miss, not measured on that many cores. */
export function printSizing({ unary, "live-tokens": live, "new-tokens": fresh }) {
  const seen = { unary: unary.rate, stream: live.stream, batch: live.batch };
  const rows = Object.entries(seen).flatMap(([style, hitRate]) =>
    Object.entries(fresh).map(([alg, rates]) => [
      style,
      alg,
      ...HIT_RATES.map((hits) => (LOAD * (hits / hitRate + (1 - hits) / rates[style])).toFixed(1)),
    ]),
  );
  printTable(
    `Cores for ${exact(LOAD)} decisions a second, ${exact(unary.liveCount)} live tokens`,
    ["call style", "algorithm", ...HIT_RATES.map((hits) => `${hits * 100} % hits`)],
    rows,
  );
}
