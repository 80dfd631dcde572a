// The RPCs, served by Connect over gRPC, gRPC-Web and its own protocol. Connect defines the behaviour of every RPC,
// also of those that the fast path answers without it. This file builds the handlers, `adapter.ts` feeds requests to
// them, and `messages.ts` converts between protobuf messages and the service's types.

import type { DescMethod, DescService } from "@bufbuild/protobuf";
import { createConnectRouter, type Interceptor, type MethodImpl, type ServiceImpl } from "@connectrpc/connect";
import type { UniversalHandler } from "@connectrpc/connect/protocol";
import { compressionBrotli, compressionGzip } from "@connectrpc/connect-node";
import { Authorization } from "../../../gen/envoy/service/auth/v3/external_auth_pb.js";
import { AuthService } from "../../../gen/keyward/v1/auth_pb.js";
import type { Logger } from "../../telemetry/log.js";
import { MAX_BATCH_BYTES, MAX_MESSAGE_BYTES } from "../limits.js";
import { toConnectError } from "./errors.js";
import { strictJsonOptions } from "./json.js";

/** Some or all of a service's methods. Those that are left out are not served. */
export interface Mount {
  readonly service: DescService;
  readonly methods: Readonly<Record<string, unknown>>;
}

export const mount = <Service extends DescService>(
  service: Service,
  methods: Partial<ServiceImpl<Service>>,
): Mount => ({ service, methods });

export const pathOf = (method: DescMethod): string => `/${method.parent.typeName}/${method.name}`;

export const maxBytesOf = (method: DescMethod): number =>
  method === AuthService.method.verifyBatch || method === Authorization.method.check
    ? MAX_BATCH_BYTES
    : MAX_MESSAGE_BYTES;

/** Connect's handlers, by path. */
export function createHandlers(mounts: readonly Mount[], log: Logger): Map<string, UniversalHandler> {
  const router = createConnectRouter({
    acceptCompression: [compressionGzip, compressionBrotli],
    // Replies are never compressed: it costs more than it saves here, and would put claims beside text that a caller chose.
    compressMinBytes: Number.MAX_SAFE_INTEGER,
    interceptors: [translateErrors(log)],
  });
  for (const { service, methods } of mounts) {
    for (const method of service.methods) {
      const handler = methods[method.localName] as MethodImpl<DescMethod> | undefined;
      if (handler)
        router.rpc(method, handler, { readMaxBytes: maxBytesOf(method), jsonOptions: strictJsonOptions(method.input) });
    }
  }
  return new Map(router.handlers.map((handler) => [handler.requestPath, handler]));
}

function translateErrors(log: Logger): Interceptor {
  async function* translated<T>(messages: AsyncIterable<T>): AsyncGenerator<T> {
    try {
      yield* messages;
    } catch (error) {
      throw toConnectError(error, log);
    }
  }
  return (next) => async (request) => {
    const response = await next(request).catch((error) => Promise.reject(toConnectError(error, log)));
    return response.stream ? { ...response, message: translated(response.message) } : response;
  };
}
