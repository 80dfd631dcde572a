import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { Code } from "@connectrpc/connect";
import {
  type AttributeContext_HttpRequest,
  Authorization,
  type CheckRequest,
  CheckRequestSchema,
  type CheckResponse,
  CheckResponseSchema,
  HeaderValueOption_HeaderAppendAction,
} from "../../../gen/envoy/service/auth/v3/external_auth_pb.js";
import type { Service } from "../../service/service.js";
import type { Outcome } from "../../service/verifier.js";
import { andThen } from "../../util/and-then.js";
import type { UnaryFastPath } from "../fast-path/fast-path.js";
import { requestIdOf } from "../http/exchange.js";
import { requestIdIn, unlessAborted } from "../rpc/call.js";
import { type Mount, mount } from "../rpc/handlers.js";
import type { AuthorizeRequest, GatewayRequest } from "./authorize-request.js";
import { createReplyEncoder, type Reply } from "./reply.js";

/** By HTTP status. Envoy allows on a code of zero, so a status that is missing here still gets one that denies. */
const DENIAL_CODES: Record<number, Code> = { 401: Code.Unauthenticated, 500: Code.Internal, 503: Code.Unavailable };

/** Envoy's `Authorization/Check`. */
export function createExtAuthz(
  service: Service,
  authorizeRequest: AuthorizeRequest,
): { mount: Mount; fastPath: UnaryFastPath } {
  const messageOf = createReplyEncoder(service, toResponse);
  const bytesOf = createReplyEncoder(service, (reply) =>
    Buffer.from(toBinary(CheckResponseSchema, toResponse(reply))).toString("latin1"),
  );

  function check({ attributes }: CheckRequest, callId: string | undefined): Outcome {
    const http = attributes?.request?.http;
    const headers = http ? headersOf(http) : {};
    const request = {
      headers,
      http: http ?? { method: "", path: "", host: "" },
      target: http?.path ?? "",
      disagrees: false,
      require: requirementOf(attributes?.contextExtensions ?? {}),
    };
    return authorizeRequest(request, requestIdOf(headers) ?? callId);
  }

  return {
    mount: mount(Authorization, {
      check: async (request, context) =>
        messageOf(await unlessAborted(context.signal, check(request, requestIdIn(context)))),
    }),
    fastPath: {
      kind: "unary",
      method: Authorization.method.check,
      proto(message, { requestId }) {
        const request = decode(message);
        return request && andThen(check(request, requestId), bytesOf);
      },
    },
  };
}

function decode(message: Buffer): CheckRequest | undefined {
  try {
    return fromBinary(CheckRequestSchema, message, { readUnknownFields: false });
  } catch {
    return undefined;
  }
}

/** Nobody else reads these extensions, and a misspelt `policy` must not pass for none. */
function requirementOf({ policy, ...others }: Record<string, string>): GatewayRequest["require"] {
  if (Object.keys(others).length > 0) return "unreadable";
  return policy === undefined ? undefined : { policy };
}

function headersOf({ headers, headerMap }: AttributeContext_HttpRequest): Record<string, string> {
  if (!headerMap) return headers;
  const joined: Record<string, string> = Object.assign(Object.create(null), headers);
  for (const { key, value, rawValue } of headerMap.headers) {
    const name = key.toLowerCase();
    const text = value || Buffer.from(rawValue).toString();
    joined[name] = name in joined ? `${joined[name]}${name === "cookie" ? ";" : ","}${text}` : text;
  }
  return joined;
}

function toResponse({ allow, status, headers: values, body }: Reply): CheckResponse {
  // Older versions of Envoy go by `append`, newer ones by `append_action`.
  const headers = Object.entries(values).map(([key, value]) => ({
    header: { key, value },
    append: false,
    appendAction: HeaderValueOption_HeaderAppendAction.OVERWRITE_IF_EXISTS_OR_ADD,
  }));
  if (allow)
    return create(CheckResponseSchema, {
      status: { code: 0 },
      httpResponse: { case: "okResponse", value: { headers } },
    });
  return create(CheckResponseSchema, {
    status: { code: DENIAL_CODES[status] ?? Code.PermissionDenied },
    httpResponse: { case: "deniedResponse", value: { status: { code: status }, headers, body } },
  });
}
