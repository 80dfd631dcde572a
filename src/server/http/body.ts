import type { Call } from "../transport/call.js";

/** The client left, or was cut, before it had sent all of its request. */
export class DisconnectError extends Error {}

/** The rest of a request's body, read no faster than it is asked for. */
export async function* chunksOf(call: Call): AsyncGenerator<Buffer> {
  const arrived: Buffer[] = [];
  let ended = false;
  let wake = (): void => {};
  call.onClose(() => wake());
  call.read((chunk, last) => {
    if (chunk.length > 0) arrived.push(chunk);
    ended = last;
    call.pause();
    wake();
  });
  for (;;) {
    const chunk = arrived.shift();
    if (chunk) yield chunk;
    else if (ended) return;
    else if (call.closed) throw new DisconnectError();
    else {
      call.resume();
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
    }
  }
}
