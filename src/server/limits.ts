/** One message. Room for a 32 KiB token several times over, so that an oversize token gets a denial, not an error. */
export const MAX_MESSAGE_BYTES = 256 * 1024;
/** One `VerifyBatch` message, or one of Envoy's with the end user's body: the limit that gRPC clients have by default. */
export const MAX_BATCH_BYTES = 4 * 1024 * 1024;
export const MAX_BATCH_ITEMS = 1000;
/** Of all the request bodies that one listener holds at once. */
export const MAX_BUFFERED_BYTES = 128 * 1024 * 1024;
/** A request's headers: a 32 KiB token, and as much again. */
export const MAX_HEADER_BYTES = 64 * 1024;
/** Header lines of one request. Past this it is refused, since a header that was dropped might be one that denies. */
export const MAX_HEADER_COUNT = 1000;

/** Per listener and worker. */
export const MAX_CONNECTIONS = 10_000;
export const MAX_CALLS_PER_CONNECTION = 1024;
/** `WatchKeys` and health watches together. Counted per listener, so that the public one cannot crowd out backends. */
export const MAX_SUBSCRIBERS = 1000;
/** `VerifyStream` and reflection streams together. */
export const MAX_STREAMS = 1000;

/** For the first bytes of a connection, for the TLS handshake, and for a request to arrive whole. */
export const ARRIVAL_TIMEOUT_MS = 10_000;
/** Longer than the 60 s of common proxies, so that they, not we, close an idle HTTP/1.1 connection. */
export const KEEP_ALIVE_MS = 75_000;
/** A connection or `VerifyStream` on which nothing moves for this long is closed. */
export const IDLE_TIMEOUT_MS = 5 * 60_000;
/** From GOAWAY until a connection that has not closed is cut, other than at shutdown. */
export const CLOSE_GRACE_MS = 70_000;
/** From our last byte until an HTTP/2 peer that has not closed its side is cut. */
export const LINGER_MS = 5000;

/** HTTP/2 flow control: what a client may send on a stream, and on a connection, before we have read it. */
export const STREAM_WINDOW_BYTES = 256 * 1024;
export const CONNECTION_WINDOW_BYTES = 4 * 1024 * 1024;
/** Unsent replies and other state of one HTTP/2 connection, past which it gets no new streams. */
export const MAX_SESSION_MEGABYTES = 64;

/** A bounded number of something. */
export interface Quota {
  /** False, and nothing is taken, when that much is not left. */
  take(amount: number): boolean;
  give(amount: number): void;
  used(): number;
}

export function createQuota(limit: number): Quota {
  let used = 0;
  return {
    take(amount) {
      if (used + amount > limit) return false;
      used += amount;
      return true;
    },
    give(amount) {
      used -= amount;
    },
    used: () => used,
  };
}

/** What one listener's calls share. */
export interface Quotas {
  readonly bufferedBytes: Quota;
  readonly subscribers: Quota;
  readonly streams: Quota;
}

export function createQuotas(): Quotas {
  return {
    bufferedBytes: createQuota(MAX_BUFFERED_BYTES),
    subscribers: createQuota(MAX_SUBSCRIBERS),
    streams: createQuota(MAX_STREAMS),
  };
}
