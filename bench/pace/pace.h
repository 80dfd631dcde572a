// What the parts of pace share. main.c says what it does and how it is run.
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { BUFFER_BYTES = 1 << 20, MAX_OPEN_CALLS = 1 << 15, GRPC_PREFIX_BYTES = 5, MAX_ALLOW_BYTES = 8 };

typedef enum { UNARY, STREAM, HTTP1 } Mode;

typedef struct {
  Mode mode;
  const char *path, *file;
  int port, connections, in_flight;
  long count, calls, first;
  bool in_order;
  double rate, seconds;
  uint8_t allow[MAX_ALLOW_BYTES];
  size_t allow_length;
} Options;

typedef struct {
  const uint8_t *bytes;
  size_t length;
} Slice;

/** A gRPC message as it arrives, of which only the start is kept. */
typedef struct {
  uint8_t start[GRPC_PREFIX_BYTES + MAX_ALLOW_BYTES];
  size_t received;
} Reply;

typedef struct {
  bool open;
  double due;
  Reply reply;
} Call;

typedef struct {
  bool acknowledged, stream_opened;
  /** What the server lets us send: on the connection, on a new stream, and on the one stream of STREAM. */
  long window, initial_window, stream_window;
  size_t max_frame_bytes;
  uint32_t max_streams;
  /** Bytes of DATA that the server has not yet been given back. */
  uint32_t consumed;
} Http2;

typedef struct {
  int fd;
  /** Calls are numbered from zero on each connection. */
  uint32_t started, ended;
  Call calls[MAX_OPEN_CALLS];
  Http2 http2;
  size_t in_length, out_length;
  uint8_t in[BUFFER_BYTES], out[BUFFER_BYTES];
} Connection;

typedef struct {
  void (*greet)(Connection *);
  bool (*is_ready)(const Connection *);
  /** Queues a request as call number `started`, unless the server's limits leave no room for it yet. */
  bool (*try_send)(Connection *, Slice request);
  /** Handles the first frame or response in `input`, and returns its length; or zero if it is not all there. */
  size_t (*receive)(Connection *, Slice input);
} Protocol;

extern const Protocol http1_protocol, http2_protocol;
extern Options options;

// options.c
void parse_options(int argc, char **argv);

// requests.c
void load_requests(void);
/** The request to send next. It stays the same until `advance_request`. */
Slice current_request(void);
void advance_request(void);

// connection.c
Connection *open_connection(void);
void queue(Connection *, const void *bytes, size_t length);
void flush(Connection *);
void receive(Connection *, const Protocol *);
Call *call_at(Connection *, uint32_t number);
void end_call(Connection *, Call *, bool allowed);

// report.c
double now(void);
void expect_samples(long count);
void record_answer(double due, bool allowed);
void record_loss(double due, double deadline);
long answer_count(void);
/** Ends the run early. The first reason is reported, with the figures so far. */
void fail(const char *reason);
bool has_failed(void);
void print_report(long sent, double seconds);
/** For a run that cannot start. */
_Noreturn void die(const char *reason);

static inline uint32_t read_u32(const uint8_t *at) {
  return (uint32_t)at[0] << 24 | at[1] << 16 | at[2] << 8 | at[3];
}

static inline size_t smaller(size_t a, size_t b) {
  return a < b ? a : b;
}
