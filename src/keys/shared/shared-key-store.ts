import type { Cancel } from "../../util/clock.js";

/** A lease is short, and renewed while its fetch runs, so that a holder's death shows soon. A longer one is junk. */
export const MAX_LEASE_MS = 2000;
/** Room for the largest key set, with as many retired keys. */
export const MAX_RECORD_BYTES = 4 * 1024 * 1024;

export type RecordKind = "keys" | "failure";

export interface LeaseRequest {
  readonly leaseMs: number;
  /** Take the lease from a holder that has had it for this long, unless that one took it so itself. */
  readonly overtakeAfterMs: number | undefined;
  /** Only if the fleet's budget for unknown kids has room. */
  readonly rateLimited: boolean;
  /** How long the board may take to answer. */
  readonly timeoutMs: number;
}

/** The stamp is empty when nothing is posted. The text is left out when the caller knew the stamp. */
export type SharedState = Record<RecordKind, { readonly etag: string; readonly text: string | undefined }> & {
  /** The board's time, in microseconds since the Unix epoch. With `granted`, it is the fetch's ticket. */
  readonly now: number;
  /** When the question left, by `performance.now`. */
  readonly askedAt: number;
  /** `looked`: no claim was made, or there is news to read first. */
  readonly answer: "looked" | "granted" | "busy" | "over-budget";
  /** With `over-budget`: until the budget has room. */
  readonly delayMs: number;
};

export interface Publication {
  readonly kind: RecordKind;
  /** The board's time when the fetch began. A notice replaces only one with an earlier ticket. */
  readonly ticket: number;
  readonly text: string;
  readonly ttlMs: number;
  /** A notice with this stamp is replaced whatever its ticket. */
  readonly corruptEtag: string | undefined;
  /** Charged at the end and not at the claim, so that a holder who dies costs the others nothing. */
  readonly rateLimited: boolean;
}

/**
 * Where the replicas of a fleet post what they fetched for one issuer, and take turns. Its clock is the only one that
 * they share. Any call may reject, and does so within a bounded time.
 */
export interface SharedKeyStore {
  readonly keysTtlMs: number;
  read(knownEtags: Record<RecordKind, string>, lease?: LeaseRequest): Promise<SharedState>;
  renew(ticket: number, leaseMs: number): Promise<unknown>;
  /** Also gives back the lease of that ticket. */
  publish(publication: Publication): Promise<unknown>;
  /** A hint to look; some are lost. */
  watch(onHint: () => void): Cancel;
}
