import { setMaxListeners } from "node:events";
import { createServer, type ServerHttp2Session } from "node:http2";
import { valuesOf } from "../../request/raw-headers.js";
import { systemClock } from "../../util/clock.js";
import {
  ARRIVAL_TIMEOUT_MS,
  CLOSE_GRACE_MS,
  CONNECTION_WINDOW_BYTES,
  IDLE_TIMEOUT_MS,
  LINGER_MS,
  MAX_CALLS_PER_CONNECTION,
  MAX_HEADER_BYTES,
  MAX_HEADER_COUNT,
  MAX_SESSION_MEGABYTES,
  STREAM_WINDOW_BYTES,
} from "../limits.js";
import { NodeHttp2Call } from "./node-calls.js";
import type { Transport, TransportOptions } from "./transport.js";

/** How long GOAWAY waits for the client to answer a ping. */
const GOAWAY_PING_MS = 1000;

const PSEUDO_HEADERS = 4;
/** Node keeps only the first of each, and a backend might read another. */
const CREDENTIAL_HEADERS = ["authorization", "proxy-authorization"];

const ignore = (): void => {};

/** Else Node discards a field with white space at either end. Node 20 lacks the option, and always does. */
const KEEP_PADDED_FIELDS = { strictFieldWhitespaceValidation: false };

/** HTTP/2 by `node:http2`. */
export function createNodeHttp2({ onCall, maxAgeMs }: TransportOptions): Transport {
  const server = createServer({
    ...KEEP_PADDED_FIELDS,
    maxHeaderListPairs: MAX_HEADER_COUNT + PSEUDO_HEADERS,
    maxSessionMemory: MAX_SESSION_MEGABYTES,
    settings: {
      maxConcurrentStreams: MAX_CALLS_PER_CONNECTION,
      maxHeaderListSize: MAX_HEADER_BYTES,
      initialWindowSize: STREAM_WINDOW_BYTES,
    },
  });
  const retirements = new Set<() => void>();
  let draining = false;

  server.on("session", (session) => {
    const closing = new AbortController();
    setMaxListeners(0, closing.signal);
    // Choosing h2 in the TLS handshake, or sending half the preface, must not buy the time of an idle connection.
    const cancelArrival = systemClock.after(ARRIVAL_TIMEOUT_MS, () => session.destroy());
    session.once("remoteSettings", cancelArrival);
    const cancels = [cancelArrival];
    let retired = false;
    function retire(): void {
      if (retired) return;
      retired = true;
      // Streams end after the GOAWAY, or their clients would open them again on this connection.
      goAway(session, () => closing.abort());
      if (!draining) cancels.push(systemClock.after(CLOSE_GRACE_MS, () => session.destroy()));
    }
    retirements.add(retire);
    const ageMs = maxAgeMs();
    if (ageMs > 0) cancels.push(systemClock.after(ageMs, retire));
    session.setTimeout(IDLE_TIMEOUT_MS, retire);
    session.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
    session.on("stream", (stream, headers, _flags, raw: string[] = []) => {
      for (const name of CREDENTIAL_HEADERS) {
        if (headers[name] !== undefined) headers[name] = valuesOf(raw, name).join(", ");
      }
      // A reset is the client's business; whoever serves the stream sees it close.
      stream.on("error", ignore);
      onCall(new NodeHttp2Call(stream, headers, closing.signal));
    });
    session.once("close", () => {
      retirements.delete(retire);
      for (const cancel of cancels) cancel();
    });
    if (draining) retire();
  });

  return {
    accept(socket) {
      const cut = (): void => void socket.destroy();
      socket.once("finish", () => socket.once("close", systemClock.after(LINGER_MS, cut)));
      server.emit("connection", socket);
    },
    drain() {
      draining = true;
      for (const retire of retirements) retire();
    },
    close: ignore,
  };
}

/**
 * The ping's answer comes after every call that the client has sent so far, so those are taken. One that crosses the
 * GOAWAY is refused, and is safe to send again. The advance GOAWAY of RFC 9113 section 6.8 cannot be used: after any
 * GOAWAY Node ignores new streams, and with none open it reads nothing more, not even the answer to a ping.
 */
function goAway(session: ServerHttp2Session, onGone: () => void): void {
  const close = (): void => {
    cancel();
    if (!session.destroyed) session.close();
    onGone();
  };
  const cancel = systemClock.after(GOAWAY_PING_MS, close);
  if (session.destroyed || session.closed) close();
  else session.ping(close);
}
