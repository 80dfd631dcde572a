import { Authorization } from "../../../gen/envoy/service/auth/v3/external_auth_pb.js";
import type { Service } from "../../service/service.js";
import type { Outcome } from "../../service/verifier.js";
import { andThen } from "../../util/and-then.js";
import type { UnaryFastPath } from "../fast-path/fast-path.js";
import { requestIdOf } from "../http/exchange.js";
import { requestIdIn, unlessAborted } from "../rpc/call.js";
import { type Mount, mount } from "../rpc/handlers.js";
import type { AuthorizeRequest, GatewayRequest } from "./authorize-request.js";
import { type CheckInput, decodeCheck, toCheckInput } from "./check-request.js";
import { encodeCheckResponse, toCheckResponse } from "./check-response.js";
import { createReplyEncoder } from "./reply.js";

/** Envoy's `Authorization/Check`. */
export function createExtAuthz(
  service: Service,
  authorizeRequest: AuthorizeRequest,
): { mount: Mount; fastPath: UnaryFastPath } {
  const messageOf = createReplyEncoder(service, toCheckResponse);
  const bytesOf = createReplyEncoder(service, encodeCheckResponse);

  function check({ http, headers, extensions }: CheckInput, callId: string | undefined): Outcome {
    const request = { headers, http, target: http.path, disagrees: false, require: requirementOf(extensions) };
    return authorizeRequest(request, requestIdOf(headers) ?? callId);
  }

  return {
    mount: mount(Authorization, {
      check: async (request, context) =>
        messageOf(await unlessAborted(context.signal, check(toCheckInput(request), requestIdIn(context)))),
    }),
    fastPath: {
      kind: "unary",
      method: Authorization.method.check,
      proto(message, { requestId }) {
        const input = decodeCheck(message);
        return input && andThen(check(input, requestId), bytesOf);
      },
    },
  };
}

/** Nobody else reads these extensions, and a misspelt `policy` must not pass for none. */
function requirementOf(extensions: Record<string, string>): GatewayRequest["require"] {
  if (Object.keys(extensions).some((key) => key !== "policy")) return "unreadable";
  return extensions.policy === undefined ? undefined : { policy: extensions.policy };
}
