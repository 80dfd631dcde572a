import type { DescMethod } from "@bufbuild/protobuf";
import type { Caller } from "../../service/bulk-verifier.js";

/**
 * Bytes in a string, one to a character. Replies are cached and joined in this form: unlike a Buffer, it is compact,
 * pins no pool, and is copied only once, when it is sent.
 */
export type Bytes = string;

/** Undefined hands the request to Connect, which alone words errors. */
export type Answer = (message: Buffer, caller: Caller) => Bytes | Promise<Bytes> | undefined;

/** A short cut past Connect for the plain forms of one method. It must answer just as Connect would. */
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
