import { AuthService } from "../../../gen/keyward/v1/auth_pb.js";
import { VerifyBatchRequestSchema } from "../../../gen/keyward/v1/verify_pb.js";
import type { Decision } from "../../decision/decision.js";
import type { Caller } from "../../service/bulk-verifier.js";
import type { Service } from "../../service/service.js";
import type { Outcome } from "../../service/verifier.js";
import { andThen } from "../../util/and-then.js";
import { MAX_BATCH_ITEMS } from "../limits.js";
import { readJson } from "../rpc/json.js";
import { toVerifyItem, type VerifyItem } from "../rpc/messages.js";
import type { Bytes } from "../transport/call.js";
import type { Answer, FastPath } from "./fast-path.js";
import { encodeBatch, encodeJsonResponse, encodeResponse } from "./reply-codec.js";
import { decodeBatch, decodeJsonRequest, decodeRequest } from "./request-codec.js";

type Encode = (decision: Decision, id: string) => Bytes;
type Reply = Bytes | Promise<Bytes>;

export function createVerifyFastPaths({ verify, verifyMany }: Service): FastPath[] {
  const replyTo = (outcome: Outcome, id: string, encode: Encode): Reply =>
    outcome instanceof Promise ? outcome.then((decision) => encode(decision, id)) : encode(outcome, id);

  const replyToAll = (items: readonly VerifyItem[], caller: Caller, encode: Encode): Reply[] | Promise<Reply[]> =>
    andThen(verifyMany(items, caller), (outcomes) =>
      outcomes.map((outcome, index) => replyTo(outcome, items[index]?.id ?? "", encode)),
    );

  const one =
    (decode: (bytes: Buffer) => VerifyItem | undefined, encode: Encode): Answer =>
    (message, { requestId }) => {
      const item = decode(message);
      return item && replyTo(verify(item, requestId), item.id, encode);
    };

  const batch =
    (
      decode: (bytes: Buffer) => VerifyItem[] | undefined,
      encode: Encode,
      join: (replies: readonly Bytes[]) => Bytes,
    ): Answer =>
    (message, caller) => {
      const items = decode(message);
      const settle = (replies: Reply[]): Reply =>
        replies.every((reply) => typeof reply === "string") ? join(replies) : Promise.all(replies).then(join);
      return items && andThen(replyToAll(items, caller, encode), settle);
    };

  return [
    {
      kind: "unary",
      method: AuthService.method.verify,
      proto: one(decodeRequest, encodeResponse),
      json: one(decodeJsonRequest, encodeJsonResponse),
    },
    {
      kind: "unary",
      method: AuthService.method.verifyBatch,
      proto: batch((bytes) => decodeBatch(bytes, MAX_BATCH_ITEMS), encodeResponse, encodeBatch),
      json: batch(decodeJsonBatch, encodeJsonResponse, (replies) =>
        replies.length === 0 ? "{}" : `{"responses":[${replies.join()}]}`,
      ),
    },
    {
      kind: "stream",
      method: AuthService.method.verifyStream,
      stream(messages, caller) {
        const items: VerifyItem[] = [];
        for (const message of messages) {
          const item = decodeRequest(message);
          if (!item) break;
          items.push(item);
        }
        const unreadable = items.length < messages.length;
        return andThen(replyToAll(items, caller, encodeResponse), (replies) => ({ replies, unreadable }));
      },
    },
  ];
}

function decodeJsonBatch(bytes: Buffer): VerifyItem[] | undefined {
  try {
    const { requests } = readJson(VerifyBatchRequestSchema, bytes);
    return requests.length <= MAX_BATCH_ITEMS ? requests.map(toVerifyItem) : undefined;
  } catch {
    return undefined;
  }
}
