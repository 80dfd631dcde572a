import type { Socket } from "node:net";
import type { CallHandler } from "./call.js";

/** One implementation of HTTP, behind a listener that hands it sockets. */
export interface Transport {
  accept(socket: Socket): void;
  /** Asks every connection, now and later, to close once its calls are answered. */
  drain(): void;
  close(): void;
}

export interface TransportOptions {
  readonly onCall: CallHandler;
  /** For a new connection. Zero: it may stay for ever. */
  maxAgeMs(): number;
}
