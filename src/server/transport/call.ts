import type { IncomingHttpHeaders } from "node:http";

/**
 * Bytes in a string, one to a character. Replies are cached and joined in this form: unlike a Buffer, it is compact,
 * pins no pool, and is copied only when it is sent.
 */
export type Bytes = string;

/** The headers or trailers of a reply: names, in lower case, and values in turn. */
export type Fields = readonly string[];

/** Takes the request's body piece by piece. The last piece may be empty, and never comes if the call is cut short. */
export type BodyReader = (chunk: Buffer, last: boolean) => void;

/** With this much of a reply unsent, a writer should wait. `onDrain` then tells it when to go on. */
export const HIGH_WATER_BYTES = 64 * 1024;

export const NO_BYTES: Buffer = Buffer.alloc(0);

/**
 * One request and its reply, whichever transport carries them. The transport sees to it that the request arrives in
 * time, and discards what is left of it once the reply has ended. Writing to a closed call does nothing.
 */
export interface Call {
  /** Only HTTP/2 can carry gRPC. */
  readonly isHttp2: boolean;
  readonly method: string;
  /** The path and query. */
  readonly target: string;
  /** By names in lower case, with the values of a repeated header joined. */
  readonly headers: IncomingHttpHeaders;
  /** Aborts when the connection is to close. A stream must then end; other calls are answered first. */
  readonly closing: AbortSignal;
  /** Nothing more can be sent: the call is over, or the client has gone. */
  readonly closed: boolean;
  /** What the reply has said so far. */
  readonly status: number | undefined;
  readonly trailers: Fields | undefined;

  /** Starts to read the body, or gives the rest of it to another reader. The reader is never called from in here. */
  read(reader: BodyReader): void;
  /** Until `resume` or `read`, the reader gets nothing, not even the end. */
  pause(): void;
  resume(): void;
  /** The body may take any time. Once the reply has ended, a client that is still sending is told to stop. */
  expectStream(): void;

  /** A whole reply. */
  reply(status: number, fields: Fields, body: Bytes, trailers?: Fields): void;
  /** A reply in pieces. */
  begin(status: number, fields: Fields): void;
  write(bytes: Bytes): void;
  end(trailers?: Fields): void;
  /** Cuts the call short. */
  reset(cause: "cancelled" | "failed"): void;

  /** Bytes of the reply that the client has had no room for. */
  unsent(): number;
  onDrain(listener: () => void): void;
  /** Called once, however the call ends, and at once if it has. */
  onClose(listener: () => void): void;
}

/** It must not throw. */
export type CallHandler = (call: Call) => void;
