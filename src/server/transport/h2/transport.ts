import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import { type Cancel, type Clock, every } from "../../../util/clock.js";
import { CLOSE_GRACE_MS, LINGER_MS } from "../../limits.js";
import { HIGH_WATER_BYTES } from "../call.js";
import type { Transport, TransportOptions } from "../transport.js";
import { Connection } from "./connection.js";
import { ConnectionError, type ErrorCode } from "./frames.js";
import { MAX_HELD_BYTES, STALL_TIMEOUT_MS } from "./limits.js";

export interface Http2Options extends TransportOptions {
  readonly clock: Clock;
  /** A peer broke the protocol or a limit, and its connection was ended with this code. */
  onPeerError(code: ErrorCode): void;
  /** A bug of ours ended a connection. */
  onFault(error: unknown): void;
}

/** One timer serves the timeouts of all connections and their calls. */
const TICK_MS = 500;
/** The most that Node reads at once. After such a read it goes straight on, up to 32 times, while others wait. */
const FULL_READ_BYTES = 64 * 1024;
/** How long a read may take before the other sockets get their turn. */
const TURN_MS = 2;
/** How long replies are held back before a GOAWAY. */
const QUIET_MS = 25;

/** Keyward's own HTTP/2, on sockets that the listener hands it. */
export function createHttp2(options: Http2Options): Transport {
  const links = new Set<Link>();
  let heldBytes = 0;
  let draining = false;
  const stopTicks = every(options.clock, TICK_MS, () => {
    for (const link of links) link.tick(draining);
  });

  function onHeld(change: number): void {
    heldBytes += change;
    if (heldBytes <= MAX_HELD_BYTES || change <= 0) return;
    [...links].reduce((most, link) => (link.heldBytes > most.heldBytes ? link : most)).cut("it holds too much memory");
  }

  return {
    accept(socket) {
      if (socket.destroyed) return;
      const link = new Link(socket, options, onHeld);
      links.add(link);
      socket.once("close", () => links.delete(link));
      if (draining) link.connection.retire();
    },
    drain() {
      draining = true;
      for (const link of links) link.retire();
    },
    close: stopTicks,
  };
}

/**
 * A connection and its socket. Reading goes on while the socket has no room for writes: Node's client does not read
 * while it writes, so the two would wait for each other. The connection bounds what a peer can pile up meanwhile.
 */
class Link {
  readonly connection: Connection;
  /** As the transport last counted it. */
  heldBytes = 0;
  /** A flush is due or under way, and will see to any work that comes up. */
  private flushing = false;
  private isQuiet = false;
  private hasFailed = false;
  private stalledMs = 0;
  private closingMs = 0;
  private lingeredMs = 0;

  constructor(
    private readonly socket: Socket,
    private readonly options: Http2Options,
    private readonly onHeld: (change: number) => void,
  ) {
    this.connection = new Connection({
      onCall: options.onCall,
      onWork: () => this.flushSoon(),
      onError: (error) => {
        this.hasFailed = true;
        if (error instanceof ConnectionError) options.onPeerError(error.code);
        else options.onFault(error);
      },
    });
    const ageMs = options.maxAgeMs();
    const cancelAge: Cancel | undefined = ageMs > 0 ? options.clock.after(ageMs, () => this.retire()) : undefined;
    // RFC 9113 section 9.2.1.
    if (socket instanceof TLSSocket) socket.disableRenegotiation();
    socket
      .on("data", (chunk) => this.onData(chunk))
      .on("drain", () => {
        this.stalledMs = 0;
        this.flush();
      })
      .on("error", () => socket.destroy())
      .once("close", () => {
        cancelAge?.();
        this.connection.drop();
        this.count();
      })
      .resume();
  }

  tick(draining: boolean): void {
    const { connection, socket } = this;
    connection.tick(TICK_MS);
    this.stalledMs = socket.writableLength >= HIGH_WATER_BYTES ? this.stalledMs + TICK_MS : 0;
    if (this.stalledMs > STALL_TIMEOUT_MS) this.cut("the socket is not being read");
    // At shutdown, the listener's own timeout decides.
    if (connection.closing.aborted || connection.hasEnded) this.closingMs += draining ? 0 : TICK_MS;
    if (socket.writableFinished || this.hasFailed) this.lingeredMs += TICK_MS;
    if (this.closingMs > CLOSE_GRACE_MS || this.lingeredMs > LINGER_MS) socket.destroy();
  }

  /**
   * Node's client and Chromium fail a call that they have begun but not yet sent when a GOAWAY comes. Most calls
   * follow from a reply, so the GOAWAY comes after a short silence, and ahead of the replies that were held back.
   */
  retire(): void {
    this.isQuiet = true;
    this.options.clock.after(QUIET_MS, () => {
      this.connection.retire();
      this.isQuiet = false;
      this.flush();
    });
  }

  /** Frees all that the connection holds, now. */
  cut(reason: string): void {
    this.connection.fail(new ConnectionError("ENHANCE_YOUR_CALM", reason));
    const farewell = this.connection.takeOutput();
    if (this.hasRoom()) this.socket.write(farewell, "latin1");
    this.socket.destroy();
    this.count();
  }

  private onData(chunk: Buffer): void {
    const startMs = chunk.length >= FULL_READ_BYTES ? performance.now() : undefined;
    this.flushing = true;
    this.connection.receive(chunk);
    this.flush();
    if (startMs === undefined || performance.now() - startMs < TURN_MS) return;
    this.socket.pause();
    setImmediate(() => this.socket.resume());
  }

  private hasRoom(): boolean {
    return this.socket.writable && this.socket.writableLength < HIGH_WATER_BYTES;
  }

  private flushSoon(): void {
    if (!this.flushing) process.nextTick(() => this.flush());
    this.flushing = true;
  }

  /** As a rule, one write for all the replies to one read. */
  private flush(): void {
    const { connection, socket } = this;
    this.flushing = true;
    for (connection.settle(); this.hasRoom() && (!this.isQuiet || this.hasFailed); connection.settle()) {
      const output = connection.takeOutput();
      if (output !== "") socket.write(output, "latin1");
      // The peer's bytes are still read, since closing with any unread could destroy replies that are on their way.
      else if (connection.hasEnded) socket.end();
      else break;
    }
    // A peer at fault that has no room for the GOAWAY is not waited for.
    if (this.hasFailed && socket.writable) socket.destroy();
    this.flushing = false;
    this.count();
  }

  private count(): void {
    const { connection, socket } = this;
    const before = this.heldBytes;
    this.heldBytes = socket.destroyed ? 0 : connection.heldBytes + socket.writableLength;
    this.onHeld(this.heldBytes - before);
  }
}
