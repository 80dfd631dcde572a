// Clients that run in the test's own process. Like those of programs.js and proxies.js, each takes a list of taps and
// their certificate authority, and gives a channel to each tap. A channel is a function that starts a call:
//
//   ({ method, request, timeoutMs, onMessage, onStatus }) => ({ send, end, cancel })
//
// Without a request, the call is a stream.
import { PassThrough } from "node:stream";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { createClient } from "@connectrpc/connect";
import { Http2SessionManager } from "@connectrpc/connect-node";
import { credentials } from "@grpc/grpc-js";
import { AuthService } from "../../../../dist/gen/keyward/v1/auth_pb.js";
import { defer } from "../../../support/cleanup.js";
import { grpcClient } from "../../../support/grpc.js";
import { rpcPath } from "../../../support/wire.js";

export const pathOf = (method) => rpcPath(method.name);
export const encode = ({ input }, message) => Buffer.from(toBinary(input, create(input, message)));
export const decode = ({ output }, bytes) => fromBinary(output, bytes);

const PINGING = {
  "grpc.keepalive_time_ms": 1000,
  "grpc.keepalive_permit_without_calls": 1,
  "grpc.ssl_target_name_override": "localhost",
};

export function grpcJsChannel(port, options, ca) {
  const client = grpcClient(`127.0.0.1:${port}`, { credentials: ca && credentials.createSsl(ca), options });
  return ({ method, request, timeoutMs, onMessage, onStatus }) => {
    const codec = [pathOf(method), (message) => encode(method, message), (bytes) => decode(method, bytes)];
    const limits = { deadline: Date.now() + timeoutMs };
    const finish = (error) => onStatus(error?.code ?? 0, error?.details);
    function onReply(error, reply) {
      if (reply) onMessage(reply);
      finish(error);
    }
    const call = request
      ? client.makeUnaryRequest(...codec, request, limits, onReply)
      : client
          .makeBidiStreamRequest(...codec, limits)
          .on("data", onMessage)
          .on("error", finish)
          .on("end", finish);
    return { send: (message) => call.write(message), end: () => call.end(), cancel: () => call.cancel() };
  };
}

export const grpcJs = (taps, { ca }) =>
  taps.map(({ port, secure }) => grpcJsChannel(port, PINGING, secure ? ca : undefined));

export const connectNode = (createTransport) => (taps, authority) =>
  taps.map(({ url }) => connectChannel(createTransport, url, authority));

function connectChannel(createTransport, baseUrl, { ca }) {
  const sessionManager = new Http2SessionManager(baseUrl, { pingIntervalMs: 1000, pingIdleConnection: true }, { ca });
  defer(() => sessionManager.abort());
  const client = createClient(AuthService, createTransport({ baseUrl, httpVersion: "2", sessionManager }));
  return ({ method, request, timeoutMs, onMessage, onStatus }) => {
    const [requests, abort] = [new PassThrough({ objectMode: true }), new AbortController()];
    async function receive() {
      const replies = client[method.localName](request ?? requests, { timeoutMs, signal: abort.signal });
      for await (const reply of request ? [replies] : replies) onMessage(reply);
    }
    receive().then(
      () => onStatus(0),
      (error) => onStatus(error.code, error.rawMessage),
    );
    return { send: (message) => requests.write(message), end: () => requests.end(), cancel: () => abort.abort() };
  };
}
