import type { IncomingHttpHeaders, IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import { constants, type ServerHttp2Stream } from "node:http2";
import type { Readable } from "node:stream";

/** What the fast path needs of a request, without the cost of HTTP/2's compatibility layer. */
export interface FastPathCall {
  readonly method: string | undefined;
  readonly headers: IncomingHttpHeaders;
  readonly body: Readable;
  /** Set over HTTP/2, which alone can carry gRPC. */
  readonly stream: ServerHttp2Stream | undefined;
  gone(): boolean;
  reply(status: number, headers: OutgoingHttpHeaders, body: Buffer): void;
  abort(): void;
}

class Http1Call implements FastPathCall {
  readonly method: string | undefined;
  readonly headers: IncomingHttpHeaders;
  readonly stream = undefined;
  constructor(
    readonly body: IncomingMessage,
    private readonly response: ServerResponse,
  ) {
    this.method = body.method;
    this.headers = body.headers;
  }
  gone(): boolean {
    return this.response.destroyed;
  }
  reply(status: number, headers: OutgoingHttpHeaders, body: Buffer): void {
    this.response.writeHead(status, headers).end(body);
  }
  abort(): void {
    this.response.destroy();
  }
}

class Http2Call implements FastPathCall {
  readonly method: string | undefined;
  readonly body: Readable;
  constructor(
    readonly stream: ServerHttp2Stream,
    readonly headers: IncomingHttpHeaders,
  ) {
    this.method = headers[":method"] as string | undefined;
    this.body = stream;
  }
  gone(): boolean {
    return this.stream.destroyed || this.stream.closed;
  }
  reply(status: number, headers: OutgoingHttpHeaders, body: Buffer): void {
    headers[":status"] = status;
    this.stream.respond(headers);
    this.stream.end(body);
  }
  abort(): void {
    this.stream.close(constants.NGHTTP2_CANCEL);
  }
}

export const http1Call = (request: IncomingMessage, response: ServerResponse): FastPathCall =>
  new Http1Call(request, response);
export const http2Call = (stream: ServerHttp2Stream, headers: IncomingHttpHeaders): FastPathCall =>
  new Http2Call(stream, headers);
