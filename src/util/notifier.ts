import type { Cancel } from "./clock.js";

/** Tells its listeners that something changed; they look for themselves what it was. */
export interface Signal {
  subscribe(listener: () => void): Cancel;
  notify(): void;
}

export function createSignal(): Signal {
  const listeners = new Set<() => void>();
  return {
    subscribe(listener) {
      listeners.add(listener);
      return () => void listeners.delete(listener);
    },
    notify() {
      for (const listener of [...listeners]) listener();
    },
  };
}
