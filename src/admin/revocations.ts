import { API_KEYS_ISSUER } from "../decision/issuers.js";
import { type KeySnapshot, keysNamed } from "../keys/snapshot.js";
import { ServiceError } from "../service/errors.js";
import { createPin, readPin } from "../store/key-pins.js";
import { type Revocation, type RevocationKind, revocationId } from "../store/store.js";
import { bareToken, parseToken } from "../token/parse.js";
import type { AdminContext } from "./context.js";
import { checkPage, checkText, checkTimeAfter, invalid, type PageRequest } from "./input.js";
import { findKeyTargets } from "./key-targets.js";

/** Of each kind. Every worker holds them all in memory. */
export const MAX_REVOCATIONS = 500_000;
const MAX_TARGET_LENGTH = 1024;
const TARGET_FIELDS = { key: "kid", token: "jti", subject: "subject" } as const;
/** Entries that one call looks at, so that a filter which matches few cannot make it scan the store. */
const SCAN_LIMIT = 1000;

const isId = (text: string): boolean => /^[\da-f]{32}$/.test(text);

export interface NewRevocation {
  readonly kind: RevocationKind;
  readonly issuer: string;
  readonly target: string;
  readonly expiresAtMs?: number | undefined;
}

export function createRevocationAdmin({ state, clock, storage: { store, revocationCache }, settle }: AdminContext) {
  /** How many key revocations there were when a snapshot was last looked through for pins. */
  const countPinnedFor = new WeakMap<KeySnapshot, number>();

  /** Undefined for an issuer that the config lacks. */
  function skewMsOf(issuer: string): number | undefined {
    const { config, issuers } = state();
    return issuer === API_KEYS_ISSUER && config.apiKeys ? 0 : issuers.get(issuer)?.rules.clockSkewMs;
  }

  /** A token's entry is kept while the token could pass. If its issuer is not configured, it is kept. */
  function hasLapsed({ issuer, expiresAtMs }: Revocation): boolean {
    return expiresAtMs !== undefined && expiresAtMs + (skewMsOf(issuer) ?? Number.POSITIVE_INFINITY) < clock.now();
  }

  /** Now; or later, if a replica with a faster clock made one of the API keys that must be covered. */
  async function timeOf({ kind, issuer, target }: NewRevocation): Promise<number> {
    const covered =
      kind === "subject" && issuer === API_KEYS_ISSUER ? await store.listApiKeys({ subject: target, limit: 100 }) : [];
    return Math.max(clock.now(), ...covered.map(({ createdAtMs }) => createdAtMs));
  }

  async function keyTargetsOf({ id, issuer, target }: Revocation) {
    // Just after a start, the keys may still be loading, and another replica may have made this revocation.
    await Promise.all([state().issuers.get(issuer)?.keyProvider.awaitKeys(), revocationCache.sync()]);
    const known = revocationCache.revocations();
    const pins = known.find("key", issuer, target) ? known.pinsOf(id) : [];
    const pinned = pins.flatMap((pin) => readPin(pin)?.thumbprint ?? []);
    return findKeyTargets(state(), issuer, target, pinned);
  }

  return {
    async revoke(request: NewRevocation): Promise<Revocation & { readonly warnings: readonly string[] }> {
      const { kind, issuer } = request;
      const skewMs = skewMsOf(issuer);
      if (skewMs === undefined) throw invalid("issuer", issuer === "" ? "is required" : "no issuer has this name");
      if (kind === "key" && issuer === API_KEYS_ISSUER)
        throw invalid("issuer", "an API key is revoked with RevokeApiKey");
      if (kind !== "key" && state().issuers.get(issuer)?.publishOnly) {
        throw invalid("issuer", "is publish_only, so Keyward sees none of its tokens");
      }
      const field = TARGET_FIELDS[kind];
      // It would revoke nothing, and leave a live token in the store.
      if (parseToken(bareToken(request.target))) throw invalid(field, `is a whole token; give only its ${field}`);
      if (readPin(request)) throw invalid(field, "is not a kid; give only the key's thumbprint");
      const target = checkText(field, request.target, { max: MAX_TARGET_LENGTH });
      const expiresAtMs =
        kind === "token" ? checkTimeAfter("expires_at", request.expiresAtMs, clock.now() - skewMs) : undefined;
      const known = revocationCache.revocations();
      if (known.count(kind) >= MAX_REVOCATIONS && !known.find(kind, issuer, target)) {
        throw new ServiceError(
          "resource_exhausted",
          `there are ${MAX_REVOCATIONS} revocations of this kind; delete some`,
        );
      }
      const entry = {
        id: revocationId(request),
        kind,
        issuer,
        target,
        revokedAtMs: await timeOf(request),
        expiresAtMs,
      };
      const { thumbprints = [], warnings = [] } = kind === "key" ? await keyTargetsOf(entry) : {};
      const pins = thumbprints.map((thumbprint) => createPin(entry, thumbprint));
      const [revocation = entry] = await store.putRevocations([entry, ...pins]);
      await settle();
      return { ...revocation, warnings };
    },

    async list(
      request: PageRequest & { issuer: string },
    ): Promise<{ revocations: Revocation[]; nextPageToken: string }> {
      const { size, after } = checkPage(request, isId);
      const scanned = await store.listRevocations({ after, limit: SCAN_LIMIT });
      const matching = scanned.filter(
        (entry) => !hasLapsed(entry) && !readPin(entry) && (request.issuer === "" || entry.issuer === request.issuer),
      );
      const last = matching.length > size ? matching[size - 1] : scanned[SCAN_LIMIT - 1];
      return { revocations: matching.slice(0, size), nextPageToken: last?.id ?? "" };
    },

    async delete(id: string): Promise<void> {
      if (!isId(id)) throw invalid("id", id === "" ? "is required" : "is not the id of a revocation");
      await revocationCache.sync();
      const pins = revocationCache.revocations().pinsOf(id);
      const deleted = await store.deleteRevocations([id, ...pins.map((pin) => pin.id)]);
      await settle();
      if (deleted === 0) throw new ServiceError("not_found", "id: no revocation has it");
    },

    /**
     * Pins revocations that were made before their key was listed. Not those that have a pin: a key that takes the
     * revoked one's place under its kid has not leaked, and must work once it has a kid of its own.
     */
    async pin(): Promise<void> {
      const known = revocationCache.revocations();
      const count = known.count("key");
      for (const [issuer, { keyProvider }] of count > 0 ? state().issuers : []) {
        const snapshot = keyProvider.snapshot();
        if (countPinnedFor.get(snapshot) === count) continue;
        const pins = known
          .keysOf(issuer)
          .filter(({ id }) => known.pinsOf(id).length === 0)
          .flatMap(
            (entry) => keysNamed(snapshot, entry.target)?.map(({ key }) => createPin(entry, key.thumbprint)) ?? [],
          );
        if (pins.length > 0) await store.putRevocations(pins);
        countPinnedFor.set(snapshot, count);
      }
    },

    /** Deletes the token entries that have lapsed. */
    async prune(): Promise<void> {
      const lapsed = new Map<string, string[]>();
      for (const entry of revocationCache.revocations().values()) {
        if (!hasLapsed(entry)) continue;
        const ids = lapsed.get(entry.issuer) ?? [];
        lapsed.set(entry.issuer, ids);
        ids.push(entry.id);
      }
      for (const [issuer, ids] of lapsed) {
        for (let start = 0; start < ids.length; start += SCAN_LIMIT) {
          // The store looks at the time again, since an admin may have just extended the entry.
          await store.deleteRevocations(
            ids.slice(start, start + SCAN_LIMIT),
            clock.now() - (skewMsOf(issuer) ?? clock.now()),
          );
        }
      }
    },
  };
}
