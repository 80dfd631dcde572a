import { once } from "node:events";
import { connect, createServer } from "node:net";
import { defer } from "../../../support/cleanup.js";

const TYPES = "DATA HEADERS PRIORITY RST_STREAM SETTINGS PUSH_PROMISE PING GOAWAY WINDOW_UPDATE CONTINUATION".split(
  " ",
);
const [PREFACE_BYTES, HEAD_BYTES, ACK, END_STREAM] = [24, 9, 1, 1];
/** A ping that follows other frames more closely than this may be measuring bandwidth, not keeping alive. */
const QUIET_MS = 250;

function record(socket, from, onFrame) {
  let rest = Buffer.alloc(0);
  let skip = from === "client" ? PREFACE_BYTES : 0;
  socket.on("data", (chunk) => {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= skip + HEAD_BYTES && rest.length >= skip + HEAD_BYTES + rest.readUIntBE(skip, 3)) {
      const frame = rest.subarray(skip, skip + HEAD_BYTES + rest.readUIntBE(skip, 3));
      const [type, flags, stream] = [TYPES[frame[3]], frame[4], frame.readUInt32BE(5)];
      const start = Buffer.from(frame.subarray(HEAD_BYTES, HEAD_BYTES + 8));
      onFrame({ from, type, flags, stream, start, at: performance.now() });
      rest = rest.subarray(skip + frame.length);
      skip = 0;
    }
  });
}

/** A port that passes all bytes to and from Keyward unchanged, and notes the connections and, in cleartext, the frames. */
export async function startTap(keyward) {
  const secure = keyward.url.startsWith("https:");
  const connections = [];
  const retired = new Set();
  const sockets = [];
  const options = { noDelay: true, allowHalfOpen: true };
  const server = createServer(options, (near) => {
    const far = connect({ host: "127.0.0.1", port: keyward.port, ...options });
    const frames = [];
    connections.push(frames);
    sockets.push(near, far);
    near.on("error", () => far.destroy()).pipe(far);
    far.on("error", () => near.destroy()).pipe(near);
    if (secure) return;
    record(near, "client", (frame) => frames.push(frame));
    record(far, "server", (frame) => {
      frames.push(frame);
      if (frame.type === "GOAWAY") retired.add(frames);
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  defer(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  const { port } = server.address();
  return {
    port,
    secure,
    url: `${secure ? "https" : "http"}://127.0.0.1:${port}`,
    /** The frames of each, with the first bytes of every payload. */
    connections,
    /** How many of the client's pings on a quiet connection were answered. */
    keepAlives: () => connections.flatMap((frames) => frames.filter(isAnsweredKeepAlive)).length,
    /** How many connections have had a GOAWAY from the server. */
    retired: () => retired.size,
    /** The server's window updates for streams on which it had ended its reply. */
    lateUpdates: () => connections.flatMap(lateUpdates),
    /** The error codes of the frames of this type, RST_STREAM or GOAWAY, that the server sent. */
    codes: (type) =>
      connections
        .flat()
        .filter((frame) => frame.from === "server" && frame.type === type)
        .map(({ start }) => start.readUInt32BE(start.length - 4)),
  };
}

function lateUpdates(frames) {
  const ended = new Set();
  return frames.filter(({ from, type, flags, stream }) => {
    if (from !== "server") return false;
    if ((type === "HEADERS" || type === "DATA") && flags & END_STREAM) ended.add(stream);
    return type === "WINDOW_UPDATE" && ended.has(stream);
  });
}

function isAnsweredKeepAlive(ping, index, frames) {
  if (ping.from !== "client" || ping.type !== "PING" || !(ping.at - frames[index - 1].at > QUIET_MS)) return false;
  const answers = ({ from, type, flags, start }) =>
    from === "server" && type === "PING" && flags === ACK && start.equals(ping.start);
  return frames.slice(index).some(answers);
}
