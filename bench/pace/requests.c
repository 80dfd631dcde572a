// The file of requests, and the order in which they are sent.
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "pace.h"

static Slice *requests;
static long current;

/** Walking the file also maps its pages, so that none has to be fetched during the run. */
void load_requests(void) {
  struct stat status;
  int fd = open(options.file, O_RDONLY);
  if (fd < 0 || fstat(fd, &status) != 0) die("cannot open the file of requests");
  size_t size = status.st_size, at = 0;
  const uint8_t *bytes = mmap(NULL, size, PROT_READ, MAP_PRIVATE, fd, 0);
  requests = calloc(options.count, sizeof *requests);
  if (bytes == MAP_FAILED || !requests) die("cannot read the file of requests");
  for (long i = 0; i < options.count; i++) {
    if (at + GRPC_PREFIX_BYTES > size) die("the file has too few requests");
    size_t length = GRPC_PREFIX_BYTES + (size_t)read_u32(bytes + at + 1);
    if (at + length > size || length > BUFFER_BYTES / 4) die("a request is cut off or too long");
    requests[i] = (Slice){bytes + at, length};
    at += length;
  }
  srand48(getpid());
  current = (options.in_order ? options.first : lrand48()) % options.count;
}

Slice current_request(void) {
  return requests[current];
}

void advance_request(void) {
  current = (options.in_order ? current + 1 : lrand48()) % options.count;
}
