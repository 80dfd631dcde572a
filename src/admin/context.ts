import type { State } from "../service/state.js";
import type { Storage } from "../service/storage.js";
import type { Clock } from "../util/clock.js";

export interface AdminContext {
  readonly state: () => State;
  readonly clock: Clock;
  readonly storage: Storage;
  /** Resolves when all that has been written is in force on every worker of this replica. */
  readonly settle: () => Promise<void>;
}
