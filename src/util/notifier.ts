import type { Cancel } from "./clock.js";

/**
 * Tells its listeners that something changed; they look for themselves what it was. Not an `EventEmitter`, which
 * searches a list to remove a listener: here thousands of waiters may subscribe and leave at once.
 */
export interface Notifier {
  subscribe(listener: () => void): Cancel;
  notify(): void;
}

export function createNotifier(): Notifier {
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
