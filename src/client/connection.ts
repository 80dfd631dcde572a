import { type ClientHttp2Session, connect } from "node:http2";
import { createSecureContext, type ConnectionOptions as NodeTlsOptions } from "node:tls";
import { systemClock } from "../util/clock.js";
import { trustOnly } from "../util/tls.js";
import { type CallEnd, type CallListener, type GrpcCall, startCall } from "./grpc-call.js";
import { checkOptions } from "./options.js";

export interface ConnectionOptions {
  /** Where Keyward listens: `http://HOST:PORT` or `https://HOST:PORT`. */
  readonly url: string | URL;
  /** For an https URL. `ca` replaces the system's roots; `cert` and `key` are the client's own, for mutual TLS. */
  readonly tls?: Pick<NodeTlsOptions, (typeof TLS_OPTIONS)[number]> | undefined;
}

/** One HTTP/2 connection, made when needed and made anew when it has gone. It never keeps the process alive. */
export interface Connection {
  open(method: string, listener: CallListener): GrpcCall;
  /** A call with one request, whose replies go to the listener. */
  ask(method: string, request: Uint8Array, listener: CallListener): GrpcCall;
  /** Drops the connection unless it answers a ping: a peer that has vanished closes nothing. */
  probe(): void;
  close(): void;
}

const TLS_OPTIONS = ["ca", "cert", "key", "passphrase", "pfx", "servername"] as const;
/** For the server's first frame, and for the answer to a ping. Leaves time to reconnect within a default deadline. */
const ANSWER_TIMEOUT_MS = 2500;
/** From GOAWAY until the old connection is dropped. Longer than Keyward can be set to wait for a key. */
const GOODBYE_TIMEOUT_MS = 70_000;
/** HTTP/2's default of 64 KiB would stall the stream after about a hundred answers. */
const WINDOW_BYTES = 4 * 1024 * 1024;
/** Room for the requests of all pending calls, which count towards Node's limit on a session. */
const MAX_SESSION_MEGABYTES = 128;
const FIRST_RETRY_MS = 20;
/** Short, since every request waits while there is no connection. */
const MAX_RETRY_MS = 1000;

/** None after the first failure, which is most often an orderly goodbye. Then doubling, ±25 %. */
export function retryDelayMs(failures: number): number {
  return failures <= 1 ? 0 : Math.min(FIRST_RETRY_MS * 2 ** (failures - 2), MAX_RETRY_MS) * (0.75 + Math.random() / 2);
}

export function describeEnd({ cause }: CallEnd): string {
  return `the last attempt ended with: ${cause}`;
}

function originOf({ url, tls }: ConnectionOptions): string {
  const parsed = URL.canParse(String(url)) ? new URL(url) : undefined;
  if (!parsed || !/^https?:$/.test(parsed.protocol) || parsed.href !== `${parsed.origin}/`)
    throw new TypeError("url must be http://HOST:PORT or https://HOST:PORT, with nothing after it");
  if (tls !== undefined && parsed.protocol !== "https:") throw new TypeError("tls is given, but url is not https");
  return parsed.origin;
}

export function createConnection(options: ConnectionOptions): Connection {
  const origin = originOf(options);
  checkOptions("tls", options.tls ?? {}, TLS_OPTIONS);
  const { servername, ca, ...credentials } = options.tls ?? {};
  if (servername !== undefined && typeof servername !== "string")
    throw new TypeError("tls.servername must be a string");
  // Made now, so that a damaged certificate or key throws here and not on each attempt.
  const tls = options.tls && {
    secureContext: createSecureContext({ ...credentials, ...trustOnly(ca) }),
    ...(servername && { servername }),
  };
  const sessions = new Set<ClientHttp2Session>();
  const awaited = new WeakSet<ClientHttp2Session>();
  let current: ClientHttp2Session | undefined;

  /** Returns what to call when the answer has come. */
  function awaitAnswer(session: ClientHttp2Session): () => void {
    awaited.add(session);
    // One more turn first: if this process was the one that stalled, the answer is there but not yet read.
    const cancel = systemClock.after(ANSWER_TIMEOUT_MS, () =>
      setImmediate(() => {
        if (awaited.has(session)) session.destroy(Object.assign(new Error("no answer"), { code: "ETIMEDOUT" }));
      }),
    );
    return () => {
      awaited.delete(session);
      cancel();
    };
  }

  function dial(): ClientHttp2Session {
    const session = connect(origin, {
      ...tls,
      // Said outright, so that NODE_TLS_REJECT_UNAUTHORIZED cannot let another server hand out allows.
      rejectUnauthorized: true,
      maxSessionMemory: MAX_SESSION_MEGABYTES,
      settings: { initialWindowSize: WINDOW_BYTES, enablePush: false },
    });
    session.unref();
    sessions.add(session);
    // Each of its calls is told of an error.
    session.on("error", () => {});
    session.once("connect", () => session.destroyed || session.setLocalWindowSize(WINDOW_BYTES));
    session.once("remoteSettings", awaitAnswer(session));
    session.once("goaway", () => {
      if (current === session) current = undefined;
      const cancel = systemClock.after(GOODBYE_TIMEOUT_MS, () => session.destroy());
      session.once("close", cancel);
    });
    session.once("close", () => sessions.delete(session));
    current = session;
    return session;
  }

  const live = (): ClientHttp2Session | undefined => (current?.closed || current?.destroyed ? undefined : current);
  const open: Connection["open"] = (method, listener) => startCall(live() ?? dial(), method, listener);

  return {
    open,
    ask(method, request, listener) {
      const call = open(method, listener);
      call.send([request]);
      call.finish();
      return call;
    },
    probe() {
      const session = live();
      if (session && !awaited.has(session)) session.ping(awaitAnswer(session));
    },
    close() {
      for (const session of sessions) session.destroy();
    },
  };
}
