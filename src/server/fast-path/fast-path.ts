// The fast path. The transport costs more than the cryptography, so the plain forms of the verify calls and of Envoy's
// Check are answered straight on the transport's `Call`. A unary call that is unusual or wrong in any way
// (compression, gRPC-Web, a bad frame) is handed to Connect with the bytes read so far. A property test holds the two
// to the same bytes.

import type { DescMethod } from "@bufbuild/protobuf";
import type { Caller } from "../../service/bulk-verifier.js";
import type { Bytes } from "../transport/call.js";

/** Undefined hands the request to Connect, which writes every error of a bad request. */
export type Answer = (message: Buffer, caller: Caller) => Bytes | Promise<Bytes> | undefined;

/** Answers the plain forms of one method without Connect. It must answer exactly as Connect would. */
export type FastPath = UnaryFastPath | StreamFastPath;

export interface UnaryFastPath {
  readonly kind: "unary";
  readonly method: DescMethod;
  readonly proto: Answer;
  readonly json?: Answer;
}

export interface StreamFastPath {
  readonly kind: "stream";
  readonly method: DescMethod;
  /** One reply for each message, in order; a reply that has to wait is a promise. */
  readonly stream: (messages: readonly Buffer[], caller: Caller) => StreamAnswers | Promise<StreamAnswers>;
}

export interface StreamAnswers {
  readonly replies: readonly (Bytes | Promise<Bytes>)[];
  /** The message after the last that was answered could not be read. */
  readonly unreadable: boolean;
}
