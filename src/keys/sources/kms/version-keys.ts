import type { PublicKey, SkippedKey } from "../../jwk/public-key.js";
import type { FetchError, KeyList } from "../../key-source.js";
import type { Attempt, KmsSourceOptions } from "./attempt.js";
import { readKey } from "./read-key.js";
import { kidOf } from "./settings.js";

export interface LoadedKeys extends KeyList {
  /** Some key is missing that another try might bring. */
  readonly worthRetrying: boolean;
}

/** The public keys of the enabled versions. A version's key never changes, so each is fetched once. */
export interface VersionKeys {
  /** The versions whose keys are here. */
  held(): string[];
  /** Keys that other replicas fetched. Each stands in until our own download succeeds, so a failed one drops no key. */
  borrow(keys: readonly PublicKey[]): void;
  /** Forgets all other versions, and fetches what it lacks of these while time lasts. Never rejects. */
  load(versions: readonly string[], attempt: Attempt): Promise<LoadedKeys>;
}

interface Slot {
  readonly version: string;
  tries: number;
  key?: PublicKey;
  borrowed?: PublicKey;
  error?: FetchError;
  /** May outlive the fetch that began it, so that a slow answer serves the next one. */
  pending?: Promise<void> | undefined;
}

export function createVersionKeys({ settings, client }: KmsSourceOptions): VersionKeys {
  let slots = new Map<string, Slot>();

  async function download(slot: Slot): Promise<void> {
    slot.tries++;
    try {
      slot.key = readKey(settings, slot.version, await client.getPublicKey(slot.version));
    } catch (error) {
      slot.error = error as FetchError;
    }
    slot.pending = undefined;
  }

  /** False when KMS refused, so that it is not asked a thousand times more. */
  async function fill(slot: Slot): Promise<boolean> {
    if (!slot.key) slot.pending ??= download(slot);
    await slot.pending;
    return slot.key !== undefined || !slot.error?.details.refused;
  }

  function whyMissing({ version, error }: Slot): SkippedKey {
    const reason = error?.message ?? "its public key has not been fetched yet";
    return error?.details.skipped?.[0] ?? { kid: kidOf(settings, version), reason };
  }

  const missing = (): Slot[] => [...slots.values()].filter(({ key }) => !key);

  return {
    held: () => [...slots.values()].filter(({ key, borrowed }) => key ?? borrowed).map(({ version }) => version),
    borrow(keys) {
      for (const borrowed of keys) {
        const version = borrowed.kid.split(":").at(-1) ?? "";
        if (kidOf(settings, version) !== borrowed.kid) continue;
        slots.set(version, Object.assign(slots.get(version) ?? { version, tries: 0 }, { borrowed }));
      }
    },
    async load(versions, attempt) {
      slots = new Map(versions.map((version) => [version, slots.get(version) ?? { version, tries: 0 }]));
      // Those tried least go first, so that versions that always hang cannot starve the rest.
      const wanted = missing().sort((a, b) => a.tries - b.tries);
      await attempt.each(wanted, fill);
      const lacking = missing();
      return {
        keys: [...slots.values()].flatMap(({ key, borrowed }) => key ?? borrowed ?? []),
        skipped: lacking.filter(({ borrowed }) => !borrowed).map(whyMissing),
        worthRetrying: lacking.length > 0 && !lacking.some(({ error }) => error?.details.refused),
      };
    },
  };
}
