import type { Socket } from "node:net";
import { PREFACE } from "./h2/frames.js";

/** Tells HTTP/2 from HTTP/1.1 by a cleartext connection's first bytes, which may come in pieces, and puts them back. */
export function sniff(socket: Socket, onKnown: (isHttp2: boolean) => void): void {
  let seen = Buffer.alloc(0);
  const onEnd = (): void => void socket.destroy();
  function onData(chunk: Buffer): void {
    seen = Buffer.concat([seen, chunk]);
    const length = Math.min(seen.length, PREFACE.length);
    const matches = seen.subarray(0, length).equals(PREFACE.subarray(0, length));
    if (matches && length < PREFACE.length) return;
    socket.off("data", onData).off("end", onEnd).pause().unshift(seen);
    onKnown(matches);
  }
  socket.on("data", onData).once("end", onEnd);
}
