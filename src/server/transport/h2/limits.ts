// What one HTTP/2 peer may cost, beyond the limits that all transports share. docs/api.md lists these for operators.

/** A header block as it is sent. Between the limit of a request's headers and this, only the request is refused. */
export const MAX_BLOCK_BYTES = 256 * 1024;
/** The same for a block once it is decoded, where one byte can stand for four thousand. */
export const MAX_EXPANDED_BYTES = 1024 * 1024;

/** Frames that wait for a peer that does not read. One that keeps to its number of streams cannot ask for this many. */
export const MAX_UNSENT_FRAMES = 50_000;
/** Headers, unread bodies and unsent replies of all connections together. Past it, the one that holds the most is cut. */
export const MAX_HELD_BYTES = 128 * 1024 * 1024;
/** What is counted as held for an object, besides its bytes, so that small pieces are not free. */
export const OVERHEAD_BYTES = 256;

/** How long a peer may leave its socket unread, or take less than `MIN_PROGRESS_BYTES` of a reply that is complete. */
export const STALL_TIMEOUT_MS = 60_000;
export const MIN_PROGRESS_BYTES = 16 * 1024;

/** Streams that we reset are remembered, since their frames may still be on the way (RFC 9113 section 5.1). */
export const MAX_REMEMBERED_RESETS = 4096;

/** In the points of a `Budget`. Every call of a connection can be cancelled at once, nearly twice over. */
export const Cost = { FRAME: 1, SETTINGS: 10, RESET: 10 } as const;
const BUDGET_POINTS = 20_000;
/** Once the budget is spent and the peer has been asked to leave, enough to cancel the calls that it has open. */
const OVERDRAFT_POINTS = 12_000;
const POINTS_PER_SECOND = 2000;
/** A client may answer each frame of a reply with two window updates, a ping to measure the link, and a reset. */
const POINTS_PER_REPLY_FRAME = 4;
const BYTES_PER_POINT = 256;

/**
 * RFC 9113 section 10.5. Frames that bring no request, and calls that are reset by either side, spend points. Time and
 * replies earn them back, so that a busy client may ping and cancel more than an idle one.
 */
export class Budget {
  private points = BUDGET_POINTS;

  get isSpent(): boolean {
    return this.points < 0;
  }

  get isOverdrawn(): boolean {
    return this.points < -OVERDRAFT_POINTS;
  }

  spend(points: number): void {
    this.points -= points;
  }

  /** A frame of a reply was sent. One that a window cut short earns only by its size, or a dribble would pay. */
  replied(bytes: number, cutShort: boolean): void {
    this.earn((cutShort ? 0 : POINTS_PER_REPLY_FRAME) + Math.floor(bytes / BYTES_PER_POINT));
  }

  waited(ms: number): void {
    this.earn(Math.floor((POINTS_PER_SECOND * ms) / 1000));
  }

  private earn(points: number): void {
    this.points = Math.min(BUDGET_POINTS, this.points + points);
  }
}
