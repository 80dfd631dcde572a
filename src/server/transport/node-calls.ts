// `Call` on Node's own servers: HTTP/1.1, and the HTTP/2 of `public_listen` and of `http2: node`.

import type { IncomingHttpHeaders, IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import { constants, type ServerHttp2Stream } from "node:http2";
import type { Readable, Writable } from "node:stream";
import { endOfTurn } from "../../util/end-of-turn.js";
import { ARRIVAL_TIMEOUT_MS } from "../limits.js";
import { type BodyReader, type Bytes, type Call, type Fields, NO_BYTES } from "./call.js";

/** What the two have in common: the request is a `Readable`, and the reply a `Writable`. */
abstract class NodeCall {
  status: number | undefined;
  trailers: Fields | undefined;
  abstract readonly closed: boolean;
  private reader: BodyReader | undefined;
  /** The reader has had the end of the body, or is to get no more of it. */
  private isDone = false;

  constructor(
    private readonly input: Readable,
    private readonly output: Writable,
  ) {}

  read(reader: BodyReader): void {
    if (this.isDone) return;
    if (!this.reader)
      this.input.on("data", (chunk) => this.reader?.(chunk, false)).once("end", () => this.deliverEnd());
    this.reader = reader;
    this.resume();
  }

  pause(): void {
    if (!this.isDone) this.input.pause();
  }

  resume(): void {
    if (!this.reader || this.isDone) return;
    this.input.resume();
    if (this.input.readableEnded) process.nextTick(() => this.deliverEnd());
  }

  /** Node also announces the end while paused, and before anybody reads. It is then delivered when the reader resumes. */
  private deliverEnd(): void {
    if (this.isDone || this.input.isPaused() || this.closed) return;
    this.isDone = true;
    this.reader?.(NO_BYTES, true);
  }

  write(bytes: Bytes): void {
    // Never an empty chunk: if it is the last of several queued writes, Node's HTTP/2 frees the others before it has
    // sent them, and the client gets whatever is in that memory.
    if (bytes !== "" && this.isWritable()) this.output.write(bytes, "latin1");
  }

  unsent(): number {
    return this.output.writableLength;
  }

  onDrain(listener: () => void): void {
    this.output.on("drain", listener);
  }

  onClose(listener: () => void): void {
    if (this.closed) listener();
    else this.output.once("close", listener);
  }

  protected isWritable(): boolean {
    return !this.closed && !this.output.writableEnded;
  }

  /** Sends the last bytes. What is left of the request is thrown away, or it would block the connection. */
  protected finish(bytes: Bytes): void {
    if (bytes !== "" && this.isWritable()) this.output.end(bytes, "latin1");
    else if (this.isWritable()) this.output.end();
    this.isDone = true;
    this.reader = undefined;
    this.input.resume();
  }
}

function toObject(fields: Fields): OutgoingHttpHeaders {
  const headers: OutgoingHttpHeaders = {};
  for (let at = 0; at < fields.length; at += 2) headers[fields[at] as string] = fields[at + 1];
  return headers;
}

export class Http1Call extends NodeCall implements Call {
  readonly isHttp2 = false;
  readonly method: string;
  readonly target: string;
  readonly headers: IncomingHttpHeaders;

  constructor(
    private readonly request: IncomingMessage,
    private readonly response: ServerResponse,
    readonly closing: AbortSignal,
  ) {
    super(request, response);
    this.method = request.method ?? "";
    this.target = request.url ?? "";
    this.headers = request.headers;
  }

  get closed(): boolean {
    return this.response.destroyed || this.request.socket.destroyed;
  }

  /** Node watches the arrival of every request itself, and Connect refuses streams of requests over HTTP/1.1. */
  expectStream(): void {}

  reply(status: number, fields: Fields, body: Bytes, trailers?: Fields): void {
    this.sendHead(status, fields);
    this.addTrailers(trailers);
    this.finish(this.method === "HEAD" ? "" : body);
  }

  begin(status: number, fields: Fields): void {
    this.sendHead(status, fields);
    this.response.flushHeaders();
  }

  end(trailers?: Fields): void {
    this.addTrailers(trailers);
    this.finish("");
  }

  reset(): void {
    this.response.destroy();
  }

  private sendHead(status: number, fields: Fields): void {
    this.response.writeHead(status, fields as string[]);
    this.status = status;
  }

  private addTrailers(trailers: Fields | undefined): void {
    this.trailers = trailers;
    if (trailers) this.response.addTrailers(toObject(trailers));
  }
}

export class NodeHttp2Call extends NodeCall implements Call {
  readonly isHttp2 = true;
  readonly method: string;
  readonly target: string;
  private isLongLived = false;

  constructor(
    private readonly stream: ServerHttp2Stream,
    readonly headers: IncomingHttpHeaders,
    readonly closing: AbortSignal,
  ) {
    super(stream, stream);
    this.method = headers[":method"] as string;
    this.target = (headers[":path"] as string | undefined) ?? "";
    // Most requests have arrived whole by then, and need no timer.
    if (!stream.endAfterHeaders) void endOfTurn().then(() => this.watchArrival());
  }

  get closed(): boolean {
    return this.stream.destroyed || this.stream.closed;
  }

  expectStream(): void {
    this.isLongLived = true;
  }

  reply(status: number, fields: Fields, body: Bytes, trailers?: Fields): void {
    this.sendHead(status, fields, { waitForTrailers: trailers !== undefined, sendDate: trailers === undefined });
    if (trailers) this.addTrailers(trailers);
    this.finish(body);
  }

  begin(status: number, fields: Fields): void {
    this.sendHead(status, fields, { waitForTrailers: true, sendDate: true });
  }

  end(trailers?: Fields): void {
    if (!this.isWritable()) return;
    this.addTrailers(trailers);
    this.finish("");
  }

  reset(cause: "cancelled" | "failed"): void {
    this.stream.close(cause === "failed" ? constants.NGHTTP2_INTERNAL_ERROR : constants.NGHTTP2_CANCEL);
  }

  override read(reader: BodyReader): void {
    // After a reset without an error code, Node keeps a stream until all of it is read, which a paused one never is.
    // It is dropped a turn later, because a reset of our own is announced before it is sent.
    if (this.stream.listenerCount("aborted") === 0) this.stream.once("aborted", dropSoon);
    super.read(reader);
  }

  private sendHead(status: number, fields: Fields, options: { waitForTrailers: boolean; sendDate: boolean }): void {
    if (this.closed) return;
    const headers = toObject(fields);
    headers[":status"] = status;
    this.stream.respond(headers, options);
    this.status = status;
  }

  private addTrailers(trailers: Fields | undefined): void {
    const { stream } = this;
    this.trailers = trailers;
    stream.once("wantTrailers", () => {
      stream.sendTrailers(toObject(trailers ?? []));
      // RFC 9113 section 8.1. Node submits trailers one turn after it is given them.
      if (this.isLongLived)
        setImmediate(() => setImmediate(() => this.hasArrived() || stream.close(constants.NGHTTP2_NO_ERROR)));
    });
  }

  private hasArrived(): boolean {
    return this.closed || this.stream.readableEnded || this.stream.state.remoteClose === 1;
  }

  private watchArrival(): void {
    if (this.isLongLived || this.hasArrived()) return;
    const timer = setTimeout(() => this.hasArrived() || this.reset("cancelled"), ARRIVAL_TIMEOUT_MS);
    this.onClose(() => clearTimeout(timer));
  }
}

function dropSoon(this: ServerHttp2Stream): void {
  setImmediate(() => this.destroy());
}
