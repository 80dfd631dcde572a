import { FetchError, type KeySource } from "../../key-source.js";
import { askState, beginAttempt, type KmsSourceOptions } from "./attempt.js";
import { suggestsRemoval } from "./errors.js";
import { readKey } from "./read-key.js";
import { kidOf } from "./settings.js";

/** One version. Its key never changes, but asking for it again is how its disabling shows, with the smallest role. */
export function createPinnedSource(options: KmsSourceOptions): KeySource {
  const { settings, client } = options;
  const { version } = settings;
  return {
    async fetch() {
      const attempt = beginAttempt(options);
      try {
        const key = readKey(settings, version, await client.getPublicKey(version));
        return { keys: [key], skipped: [], authoritative: true };
      } catch (error) {
        if (!suggestsRemoval(error)) throw error;
        const state = await attempt.inTime(askState(options, version));
        if (state === "ENABLED") throw new FetchError("unreachable", `${error.message}; KMS says that it is enabled`);
        const reason = state ? `the version is ${state}` : error.message;
        return { keys: [], skipped: [{ kid: kidOf(settings, version), reason }], authoritative: true };
      }
    },
    close: client.close,
  };
}
