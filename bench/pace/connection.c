// A socket on loopback, with its buffers and its open calls.
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "pace.h"

Connection *open_connection(void) {
  Connection *connection = calloc(1, sizeof *connection);
  if (!connection) die("out of memory");
  struct sockaddr_in address = {
      .sin_family = AF_INET,
      .sin_port = htons(options.port),
      .sin_addr.s_addr = htonl(INADDR_LOOPBACK),
  };
  connection->fd = socket(AF_INET, SOCK_STREAM, 0);
  if (connect(connection->fd, (struct sockaddr *)&address, sizeof address) != 0) die("cannot connect");
  setsockopt(connection->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
  fcntl(connection->fd, F_SETFL, O_NONBLOCK);
  return connection;
}

void queue(Connection *connection, const void *bytes, size_t length) {
  if (connection->out_length + length > BUFFER_BYTES) {
    fail("the server does not read");
    return;
  }
  memcpy(connection->out + connection->out_length, bytes, length);
  connection->out_length += length;
}

static void check_socket_error(void) {
  if (errno != EAGAIN && errno != EINTR) fail("a connection broke");
}

void flush(Connection *connection) {
  if (connection->out_length == 0) return;
  ssize_t written = send(connection->fd, connection->out, connection->out_length, MSG_NOSIGNAL);
  if (written < 0) {
    check_socket_error();
    return;
  }
  connection->out_length -= written;
  memmove(connection->out, connection->out + written, connection->out_length);
}

void receive(Connection *connection, const Protocol *protocol) {
  ssize_t count = recv(connection->fd, connection->in + connection->in_length, BUFFER_BYTES - connection->in_length, 0);
  if (count < 0) check_socket_error();
  if (count == 0) fail("the server closed a connection");
  if (count <= 0) return;
  Slice rest = {connection->in, connection->in_length + count};
  for (size_t used; !has_failed() && (used = protocol->receive(connection, rest)) > 0;) {
    rest = (Slice){rest.bytes + used, rest.length - used};
  }
  if (rest.length == BUFFER_BYTES) fail("a reply is too long");
  memmove(connection->in, rest.bytes, rest.length);
  connection->in_length = rest.length;
}

Call *call_at(Connection *connection, uint32_t number) {
  return &connection->calls[number % MAX_OPEN_CALLS];
}

void end_call(Connection *connection, Call *call, bool allowed) {
  if (!call->open) {
    fail("a reply came that nobody asked for");
    return;
  }
  call->open = false;
  connection->ended++;
  record_answer(call->due, allowed);
}
