// gRPC over HTTP/2 (RFC 9113). Response headers are not decoded: a call is judged by its message.
#include <stdio.h>
#include <string.h>

#include "pace.h"

enum { DATA = 0, HEADERS = 1, RST_STREAM = 3, SETTINGS = 4, PING = 6, GOAWAY = 7, WINDOW_UPDATE = 8 };
enum { END_STREAM = 1, ACK = 1, END_HEADERS = 4, PADDED = 8 };
enum { MAX_CONCURRENT_STREAMS = 3, INITIAL_WINDOW_SIZE = 4, MAX_FRAME_SIZE = 5 };
enum { FRAME_HEAD_BYTES = 9, DEFAULT_WINDOW = 65535, DEFAULT_FRAME_BYTES = 16384 };
enum { OUR_WINDOW = 1 << 30, GIVE_BACK_AT = 1 << 24, ONLY_STREAM = 1 };
// HPACK, RFC 7541.
enum { INDEXED = 0x80, ADD_TO_TABLE = 0x40, DO_NOT_ADD = 0, METHOD_POST = 3, SCHEME_HTTP = 6, NEWEST_ENTRY = 62 };

typedef struct {
  uint8_t type, flags;
  uint32_t stream;
  Slice payload;
} Frame;

static void queue_frame(Connection *connection, int type, int flags, uint32_t stream, const void *bytes, size_t size) {
  uint8_t head[] = {size >> 16, size >> 8, size, type, flags, stream >> 24, stream >> 16, stream >> 8, stream};
  queue(connection, head, sizeof head);
  queue(connection, bytes, size);
}

static void queue_window_update(Connection *connection, uint32_t stream, uint32_t size) {
  uint8_t increment[] = {size >> 24, size >> 16, size >> 8, size};
  queue_frame(connection, WINDOW_UPDATE, 0, stream, increment, sizeof increment);
}

static uint8_t *put_string(uint8_t *at, const char *text) {
  size_t length = strlen(text);
  *at = length;
  memcpy(at + 1, text, length);
  return at + 1 + length;
}

static uint8_t *put_literal(uint8_t *at, int kind, const char *name, const char *value) {
  *at = kind;
  return put_string(put_string(at + 1, name), value);
}

/** Like grpc-go's: indexed after a connection's first call, with a deadline on each unary one that keeps changing. */
static void queue_headers(Connection *connection, uint32_t stream) {
  const char *fixed[][2] = {
      {":path", options.path}, {":authority", "localhost"}, {"content-type", "application/grpc"},
      {"user-agent", "pace/1"}, {"te", "trailers"},
  };
  const int count = sizeof fixed / sizeof *fixed;
  uint8_t block[400], *at = block;
  *at++ = INDEXED | METHOD_POST;
  *at++ = INDEXED | SCHEME_HTTP;
  for (int i = 0; i < count; i++) {
    if (stream == 1) at = put_literal(at, ADD_TO_TABLE, fixed[i][0], fixed[i][1]);
    else *at++ = INDEXED | (NEWEST_ENTRY + count - 1 - i);
  }
  if (options.mode == UNARY) {
    char timeout[16];
    snprintf(timeout, sizeof timeout, "%uu", 4999000 + stream % 997);
    at = put_literal(at, DO_NOT_ADD, "grpc-timeout", timeout);
  }
  queue_frame(connection, HEADERS, END_HEADERS, stream, block, at - block);
}

static void queue_data(Connection *connection, uint32_t stream, Slice message, int last_flags) {
  for (size_t at = 0, size; at < message.length; at += size) {
    size = smaller(message.length - at, connection->http2.max_frame_bytes);
    queue_frame(connection, DATA, at + size == message.length ? last_flags : 0, stream, message.bytes + at, size);
  }
  connection->http2.window -= message.length;
}

static void greet(Connection *connection) {
  static const char preface[] = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
  static const uint8_t settings[] = {0, INITIAL_WINDOW_SIZE, OUR_WINDOW >> 24, 0, 0, 0};
  connection->http2 = (Http2){
      .window = DEFAULT_WINDOW,
      .initial_window = DEFAULT_WINDOW,
      .stream_window = DEFAULT_WINDOW,
      .max_frame_bytes = DEFAULT_FRAME_BYTES,
      .max_streams = UINT32_MAX,
  };
  queue(connection, preface, sizeof preface - 1);
  queue_frame(connection, SETTINGS, 0, 0, settings, sizeof settings);
  queue_window_update(connection, 0, OUR_WINDOW);
}

/** The server's own settings come before its acknowledgement of ours. */
static bool is_ready(const Connection *connection) {
  return connection->http2.acknowledged;
}

/** A request goes whole or waits, so the server's windows must be larger than one. */
static bool try_send(Connection *connection, Slice request) {
  Http2 *state = &connection->http2;
  long length = request.length;
  if (state->window < length) return false;
  if (options.mode == STREAM) {
    if (state->stream_window < length) return false;
    if (!state->stream_opened) queue_headers(connection, ONLY_STREAM);
    state->stream_opened = true;
    state->stream_window -= length;
    queue_data(connection, ONLY_STREAM, request, 0);
    return true;
  }
  if (state->initial_window < length || connection->started - connection->ended >= state->max_streams) return false;
  uint32_t stream = 2 * connection->started + 1;
  queue_headers(connection, stream);
  queue_data(connection, stream, request, END_STREAM);
  return true;
}

/** Until the prefix is all there, its own length. */
static size_t expected_length(const Reply *reply) {
  return GRPC_PREFIX_BYTES + (reply->received < GRPC_PREFIX_BYTES ? 0 : (size_t)read_u32(reply->start + 1));
}

static void add_to_reply(Reply *reply, Slice part) {
  if (reply->received < sizeof reply->start) {
    memcpy(reply->start + reply->received, part.bytes, smaller(part.length, sizeof reply->start - reply->received));
  }
  reply->received += part.length;
}

static bool is_allow(const Reply *reply) {
  return reply->received == expected_length(reply) && reply->received >= GRPC_PREFIX_BYTES + options.allow_length &&
         memcmp(reply->start + GRPC_PREFIX_BYTES, options.allow, options.allow_length) == 0;
}

/** Replies on a stream come in the order of the requests, and are cut into frames anywhere. */
static void on_stream_data(Connection *connection, Slice data) {
  while (data.length > 0 && !has_failed()) {
    Call *call = call_at(connection, connection->ended);
    Reply *reply = &call->reply;
    size_t size = smaller(data.length, expected_length(reply) - reply->received);
    add_to_reply(reply, (Slice){data.bytes, size});
    data = (Slice){data.bytes + size, data.length - size};
    if (reply->received == expected_length(reply)) end_call(connection, call, is_allow(reply));
  }
}

static void give_back_window(Connection *connection, size_t size) {
  Http2 *state = &connection->http2;
  state->consumed += size;
  if (state->consumed < GIVE_BACK_AT) return;
  queue_window_update(connection, 0, state->consumed);
  if (options.mode == STREAM) queue_window_update(connection, ONLY_STREAM, state->consumed);
  state->consumed = 0;
}

/** A unary call ends well only in trailers. A reset that follows them changes nothing. */
static void on_stream_end(Connection *connection, Frame frame) {
  Call *call = call_at(connection, frame.stream / 2);
  if (options.mode == STREAM) fail("the server ended or reset a stream");
  else if (call->open) end_call(connection, call, frame.type == HEADERS && is_allow(&call->reply));
}

static void on_data(Connection *connection, Frame frame) {
  give_back_window(connection, frame.payload.length);
  if (frame.flags & PADDED) fail("the server pads its frames");
  else if (options.mode == STREAM) on_stream_data(connection, frame.payload);
  else add_to_reply(&call_at(connection, frame.stream / 2)->reply, frame.payload);
  if (frame.flags & END_STREAM) on_stream_end(connection, frame);
}

static void on_settings(Connection *connection, Frame frame) {
  Http2 *state = &connection->http2;
  if (frame.flags & ACK) {
    state->acknowledged = true;
    return;
  }
  for (size_t at = 0; at + 6 <= frame.payload.length; at += 6) {
    const uint8_t *setting = frame.payload.bytes + at;
    uint32_t name = setting[0] << 8 | setting[1], value = read_u32(setting + 2);
    if (name == MAX_CONCURRENT_STREAMS) state->max_streams = value;
    if (name == MAX_FRAME_SIZE && value >= DEFAULT_FRAME_BYTES) state->max_frame_bytes = value;
    if (name == INITIAL_WINDOW_SIZE) {
      state->stream_window += (long)value - state->initial_window;
      state->initial_window = value;
    }
  }
  queue_frame(connection, SETTINGS, ACK, 0, "", 0);
}

static void on_window_update(Connection *connection, Frame frame) {
  uint32_t increment = read_u32(frame.payload.bytes) & INT32_MAX;
  if (frame.stream == 0) connection->http2.window += increment;
  else if (options.mode == STREAM) connection->http2.stream_window += increment;
}

static void on_frame(Connection *connection, Frame frame) {
  switch (frame.type) {
    case DATA:
      on_data(connection, frame);
      break;
    case HEADERS:
      if (frame.flags & END_STREAM) on_stream_end(connection, frame);
      break;
    case RST_STREAM:
      on_stream_end(connection, frame);
      break;
    case SETTINGS:
      on_settings(connection, frame);
      break;
    case PING:
      if (!(frame.flags & ACK)) queue_frame(connection, PING, ACK, 0, frame.payload.bytes, frame.payload.length);
      break;
    case GOAWAY:
      fail("the server sent GOAWAY");
      break;
    case WINDOW_UPDATE:
      on_window_update(connection, frame);
      break;
  }
}

static size_t receive_frame(Connection *connection, Slice input) {
  if (input.length < FRAME_HEAD_BYTES) return 0;
  const uint8_t *head = input.bytes;
  Slice payload = {head + FRAME_HEAD_BYTES, read_u32(head) >> 8};
  if (input.length < FRAME_HEAD_BYTES + payload.length) return 0;
  on_frame(connection, (Frame){head[3], head[4], read_u32(head + 5) & INT32_MAX, payload});
  return FRAME_HEAD_BYTES + payload.length;
}

const Protocol http2_protocol = {greet, is_ready, try_send, receive_frame};
