import { setImmediate } from "node:timers/promises";

let ending: Promise<void> | undefined;

/** Resolves when this turn of the event loop has done its reading. All callers in one turn share one promise. */
export function endOfTurn(): Promise<void> {
  ending ??= setImmediate().then(() => {
    ending = undefined;
  });
  return ending;
}
