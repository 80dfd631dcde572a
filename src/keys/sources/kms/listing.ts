import { MAX_KEYS } from "../../jwk/key-document.js";
import type { SkippedKey } from "../../jwk/public-key.js";
import { FetchError } from "../../key-source.js";
import type { KmsSourceOptions } from "./attempt.js";
import type { VersionAnswer } from "./client.js";
import { refuseAlgorithm, WRONG_NAME } from "./read-key.js";
import { kidOf, versionOf } from "./settings.js";

export interface Listing {
  /** Enabled, and of the configured algorithm. Newest first. */
  readonly versions: readonly string[];
  readonly skipped: readonly SkippedKey[];
}

/** KMS may send short pages, but a listing that never ends must not use up the quota. */
export const MAX_PAGES = 50;

/** Rejects unless the listing came whole, since a version that it lacks is dropped. */
export async function listVersions({ settings, client }: KmsSourceOptions, signal: AbortSignal): Promise<Listing> {
  const usable = new Set<string>();
  const skipped: SkippedKey[] = [];

  function sortOut({ name, state, algorithm }: VersionAnswer): void {
    // The request's filter only saves pages: trust does not rest on it.
    if (state !== "ENABLED") return;
    const version = versionOf(settings, name ?? "");
    const reason = version ? refuseAlgorithm(settings, algorithm) : WRONG_NAME;
    if (reason) skipped.push({ kid: version ? kidOf(settings, version) : "", reason });
    else if (version) usable.add(version);
  }

  for (let pages = 0, pageToken = ""; pages === 0 || pageToken !== ""; pages++) {
    if (pages === MAX_PAGES) throw new FetchError("malformed", `Cloud KMS lists more than ${MAX_PAGES} pages`);
    if (signal.aborted) throw new FetchError("unreachable", "Cloud KMS did not list all versions in time");
    const page = await client.listEnabled(pageToken);
    page.versions.forEach(sortOut);
    pageToken = page.nextPageToken;
  }

  const versions = [...usable].sort((a, b) => Number(BigInt(b) - BigInt(a)));
  for (const version of versions.splice(MAX_KEYS)) {
    skipped.push({ kid: kidOf(settings, version), reason: `only the newest ${MAX_KEYS} enabled versions serve` });
  }
  return { versions, skipped: skipped.slice(0, MAX_KEYS) };
}
