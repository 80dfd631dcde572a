// The floor: node:http2 with a fixed reply. On a stream it also takes the token out of each message and hashes it.
import { hash } from "node:crypto";
import { createServer } from "node:http2";
import { BinaryReader } from "@bufbuild/protobuf/wire";
import { frame, rpcPath } from "../../test/support/wire.js";

/** By path. They are given as `allowReplies` makes them. */
const REPLIES = new Map(
  Object.entries(JSON.parse(process.argv[2])).map(([path, reply]) => [path, frame(Buffer.from(reply, "base64"))]),
);
const STREAM_REPLY = REPLIES.get(rpcPath("Verify"));
const HEADERS = { ":status": 200, "content-type": "application/grpc+proto" };
const TRAILERS = { "grpc-status": "0" };

function respond(stream) {
  stream.respond(HEADERS, { waitForTrailers: true, sendDate: false });
  stream.on("wantTrailers", () => stream.sendTrailers(TRAILERS));
}

function serveStream(stream) {
  let rest = Buffer.alloc(0);
  respond(stream);
  stream.on("end", () => stream.end());
  stream.on("data", (chunk) => {
    const bytes = rest.length > 0 ? Buffer.concat([rest, chunk]) : chunk;
    const replies = [];
    let at = 0;
    for (
      ;
      at + 5 <= bytes.length && at + 5 + bytes.readUInt32BE(at + 1) <= bytes.length;
      at += 5 + bytes.readUInt32BE(at + 1)
    ) {
      const reader = new BinaryReader(bytes.subarray(at + 5));
      reader.tag();
      hash("sha256", reader.string(), "binary");
      replies.push(STREAM_REPLY);
    }
    rest = bytes.subarray(at);
    if (replies.length > 0) stream.write(Buffer.concat(replies));
  });
}

const server = createServer({ settings: { initialWindowSize: 256 * 1024 } });
server.on("session", (session) => session.setLocalWindowSize(4 * 1024 * 1024));
server.on("stream", (stream, headers) => {
  stream.on("error", () => {});
  if (headers[":path"].endsWith("Stream")) return serveStream(stream);
  stream.resume().on("end", () => {
    if (stream.destroyed || stream.closed) return;
    respond(stream);
    stream.end(REPLIES.get(headers[":path"]));
  });
});
server.listen(0, "127.0.0.1", () => console.log(`listening ${server.address().port}`));
