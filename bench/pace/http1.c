// HTTP/1.1 with keep-alive: one request at a time on each connection, as gateways send them.
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "pace.h"

static void greet(Connection *connection) {
  (void)connection;
}

static bool is_ready(const Connection *connection) {
  (void)connection;
  return true;
}

static bool try_send(Connection *connection, Slice request) {
  queue(connection, request.bytes + GRPC_PREFIX_BYTES, request.length - GRPC_PREFIX_BYTES);
  return true;
}

/** What follows `name`, which ends in its colon, in a head that ends in an empty line; or NULL. */
static const char *find_header(const char *head, const char *end, const char *name) {
  size_t length = strlen(name);
  for (const char *line = head; line + length < end; line = (char *)memchr(line, '\n', end - line) + 1) {
    if (strncasecmp(line, name, length) == 0) return line + length;
  }
  return NULL;
}

/** Where a chunked body without trailers ends, or NULL if it is not all there. */
static const char *skip_chunks(const char *at, const char *end) {
  for (;;) {
    const char *line_end = memchr(at, '\n', end - at);
    if (!line_end) return NULL;
    size_t size = smaller(strtoul(at, NULL, 16), BUFFER_BYTES);
    if ((size_t)(end - line_end) < 1 + size + 2) return NULL;
    at = line_end + 1 + size + 2;
    if (size == 0) return at;
  }
}

static const char *skip_body(const char *head, const char *body, const char *end) {
  const char *length = find_header(head, body, "content-length:");
  if (!length) return find_header(head, body, "transfer-encoding:") ? skip_chunks(body, end) : body;
  size_t size = strtoul(length, NULL, 10);
  return size <= (size_t)(end - body) ? body + size : NULL;
}

static size_t receive_response(Connection *connection, Slice input) {
  const char *head = (const char *)input.bytes;
  const char *empty_line = memmem(head, input.length, "\r\n\r\n", 4);
  const char *end = empty_line ? skip_body(head, empty_line + 4, head + input.length) : NULL;
  if (!end) return 0;
  end_call(connection, call_at(connection, connection->ended), strncmp(head, "HTTP/1.1 200 ", 13) == 0);
  return end - head;
}

const Protocol http1_protocol = {greet, is_ready, try_send, receive_response};
