import type { Cancel, Clock } from "../../util/clock.js";
import { dropExpired } from "../rotation.js";
import type { KeySnapshot } from "../snapshot.js";

/** Holds an issuer's current snapshot, and drops each retired key from it when its overlap ends. */
export interface SnapshotHolder {
  get(): KeySnapshot;
  set(snapshot: KeySnapshot): void;
  close(): void;
}

export function createSnapshotHolder(initial: KeySnapshot, clock: Clock, onChange: () => void): SnapshotHolder {
  let snapshot = initial;
  let cancelExpiry: Cancel | undefined;

  function set(next: KeySnapshot): void {
    snapshot = next;
    cancelExpiry?.();
    const deadlineMs = Math.min(...next.keys.map((held) => held.retiresAtMs));
    if (Number.isFinite(deadlineMs)) {
      cancelExpiry = clock.after(deadlineMs - clock.now(), () => set(dropExpired(snapshot, clock.now())));
    }
    onChange();
  }

  set(initial);
  return { get: () => snapshot, set, close: () => cancelExpiry?.() };
}
