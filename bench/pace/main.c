// pace: a load generator for loopback that costs less than the servers it measures, and has no collector to pause it.
// It polls without sleeping, so it needs a core of its own. options.c lists the options. It prints one line of JSON.
//
// With a rate, the loop is open: each call is due at a fixed time, whatever became of those before it, and is timed
// from then. Without one, a fixed number of calls is kept in flight, which gives the peak rate.
#include <limits.h>
#include <poll.h>
#include <stdlib.h>

#include "pace.h"

/** How long the server may take to greet, and to answer once it has had all the time that the run was given. */
static const double PATIENCE_SECONDS = 10;

static const Protocol *protocol;
static Connection **connections;
static struct pollfd *sockets;
static double began;
static long sent;

static void exchange(void) {
  for (int i = 0; i < options.connections; i++) flush(connections[i]);
  if (poll(sockets, options.connections, 0) <= 0) return;
  for (int i = 0; i < options.connections; i++) {
    if (sockets[i].revents) receive(connections[i], protocol);
  }
}

static void connect_all(void) {
  connections = calloc(options.connections, sizeof *connections);
  sockets = calloc(options.connections, sizeof *sockets);
  if (!connections || !sockets) die("out of memory");
  for (int i = 0; i < options.connections; i++) {
    connections[i] = open_connection();
    sockets[i] = (struct pollfd){.fd = connections[i]->fd, .events = POLLIN};
    protocol->greet(connections[i]);
  }
  double deadline = now() + PATIENCE_SECONDS;
  for (int i = 0; i < options.connections; i++) {
    while (!protocol->is_ready(connections[i]) && !has_failed()) {
      if (now() > deadline) fail("the server did not greet");
      exchange();
    }
  }
}

static double due_time(long call) {
  return began + call / options.rate;
}

static bool try_call(Connection *connection, double due) {
  Call *call = call_at(connection, connection->started);
  bool is_full = connection->started - connection->ended >= (uint32_t)options.in_flight || call->open;
  if (is_full || connection->out_length > BUFFER_BYTES / 2) return false;
  if (!protocol->try_send(connection, current_request())) return false;
  *call = (Call){.open = true, .due = due};
  connection->started++;
  advance_request();
  return true;
}

/** Deals the calls that are due to the connections in turn. A call that none can take waits, and its time runs. */
static void send_due_calls(long total, double time) {
  static int turn;
  for (int refusals = 0; sent < total && refusals < options.connections; turn = (turn + 1) % options.connections) {
    double due = options.rate > 0 ? due_time(sent) : time;
    if (due > time) return;
    if (try_call(connections[turn], due)) {
      sent++;
      refusals = 0;
    } else {
      refusals++;
    }
  }
}

/** Calls that had no answer, and those of the `total` that were never sent. */
static void record_losses(long total, double deadline) {
  for (int i = 0; i < options.connections; i++) {
    Connection *connection = connections[i];
    for (uint32_t slot = 0; slot < MAX_OPEN_CALLS && connection->ended < connection->started; slot++) {
      if (connection->calls[slot].open) record_loss(connection->calls[slot].due, deadline);
    }
  }
  for (long call = sent; call < total; call++) record_loss(options.rate > 0 ? due_time(call) : began, deadline);
}

int main(int argc, char **argv) {
  parse_options(argc, argv);
  protocol = options.mode == HTTP1 ? &http1_protocol : &http2_protocol;
  load_requests();
  long planned = options.rate > 0 ? (long)(options.rate * options.seconds) : options.calls;
  if (options.rate > 0) expect_samples(planned);
  connect_all();

  long total = planned > 0 ? planned : LONG_MAX;
  began = now();
  double deadline = began + options.seconds + PATIENCE_SECONDS;
  for (double time = began; answer_count() < total && time < deadline && !has_failed(); time = now()) {
    if (planned == 0 && time - began > options.seconds) total = sent;
    send_due_calls(total, time);
    exchange();
  }
  double seconds = now() - began;
  record_losses(planned, deadline);
  print_report(sent, seconds);
}
