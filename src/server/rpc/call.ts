import { Code, ConnectError, createContextKey, type HandlerContext } from "@connectrpc/connect";
import { IDLE_TIMEOUT_MS, type Quota } from "../limits.js";
import { closingError, idleError, tooMany } from "./errors.js";

export const EXCHANGE = createContextKey<{ readonly requestId: string | undefined; readonly closing: AbortSignal }>({
  requestId: undefined,
  closing: new AbortController().signal,
});

export const requestIdIn = (context: HandlerContext): string | undefined => context.values.get(EXCHANGE).requestId;

const abortError = (signal: AbortSignal): ConnectError => ConnectError.from(signal.reason, Code.Canceled);

/** Settles as `work` does, unless the signal aborts first: a deadline, or a cancellation. */
export function unlessAborted<T>(signal: AbortSignal, work: T | Promise<T>): T | Promise<T> {
  if (!(work instanceof Promise)) return work;
  return new Promise((resolve, reject) => {
    const onAbort = (): void => reject(abortError(signal));
    if (signal.aborted) onAbort();
    signal.addEventListener("abort", onAbort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", onAbort));
  });
}

export interface StreamLife {
  /** Aborts when the stream must end; its reason is the error to end it with. */
  readonly signal: AbortSignal;
  /** Something moved on the stream. */
  touch(): void;
}

/** Counts a stream against a quota, and ends it with its call, with its connection, or if `idles`, when nothing moves. */
export function beginStream(context: HandlerContext, quota: Quota, { idles }: { idles: boolean }): StreamLife {
  const { closing } = context.values.get(EXCHANGE);
  if (context.signal.aborted) throw abortError(context.signal);
  if (closing.aborted) throw closingError();
  if (!quota.take(1)) throw tooMany(idles ? "streams" : "subscribers");
  const life = new AbortController();
  const idle = idles ? setTimeout(() => life.abort(idleError()), IDLE_TIMEOUT_MS) : undefined;
  const onClosing = (): void => life.abort(closingError());
  closing.addEventListener("abort", onClosing, { once: true });
  // Connect aborts this signal however the call ends.
  context.signal.addEventListener(
    "abort",
    () => {
      life.abort(abortError(context.signal));
      closing.removeEventListener("abort", onClosing);
      clearTimeout(idle);
      quota.give(1);
    },
    { once: true },
  );
  return { signal: life.signal, touch: () => void idle?.refresh() };
}

/** The messages of a request stream, until its life ends. */
export async function* whileAlive<T>(messages: AsyncIterable<T>, life: StreamLife): AsyncGenerator<T> {
  const iterator = messages[Symbol.asyncIterator]();
  for (;;) {
    const next = await unlessAborted(life.signal, iterator.next());
    if (next.done) return;
    life.touch();
    yield next.value;
  }
}
