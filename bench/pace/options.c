#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "pace.h"

static const char USAGE[] =
    "usage: pace NAME=VALUE...\n"
    "  port=N         on 127.0.0.1\n"
    "  mode=M         unary or stream, which are gRPC, or http1\n"
    "  path=PATH      the gRPC method\n"
    "  allow=HEX      how a gRPC reply that allows begins. Over http1, status 200 allows\n"
    "  file=FILE      requests, each framed as a gRPC message. For http1 each holds the text of a request\n"
    "  count=N        how many of the file's requests to use, from its start\n"
    "  first=N        send them in order, in a cycle, from this one. Otherwise they are drawn evenly at random\n"
    "  connections=N\n"
    "  in-flight=N    the most open calls on a connection. Over http1 it is one\n"
    "  seconds=S      how long to send\n"
    "  rate=R         calls a second. Otherwise as many as the server takes\n"
    "  calls=N        without a rate: send exactly this many, for which `seconds` is the limit";

Options options;

static Mode parse_mode(const char *text) {
  if (strcmp(text, "unary") == 0) return UNARY;
  if (strcmp(text, "stream") == 0) return STREAM;
  if (strcmp(text, "http1") == 0) return HTTP1;
  die(USAGE);
}

static void parse_allow(const char *hex) {
  options.allow_length = strlen(hex) / 2;
  if (options.allow_length > MAX_ALLOW_BYTES) die(USAGE);
  for (size_t i = 0; i < options.allow_length; i++) {
    if (sscanf(hex + 2 * i, "%2hhx", &options.allow[i]) != 1) die(USAGE);
  }
}

static void set_option(const char *name, const char *value) {
  if (strcmp(name, "port") == 0) options.port = atoi(value);
  else if (strcmp(name, "mode") == 0) options.mode = parse_mode(value);
  else if (strcmp(name, "path") == 0) options.path = value;
  else if (strcmp(name, "allow") == 0) parse_allow(value);
  else if (strcmp(name, "file") == 0) options.file = value;
  else if (strcmp(name, "count") == 0) options.count = atol(value);
  else if (strcmp(name, "first") == 0) options.first = atol(value);
  else if (strcmp(name, "connections") == 0) options.connections = atoi(value);
  else if (strcmp(name, "in-flight") == 0) options.in_flight = atoi(value);
  else if (strcmp(name, "seconds") == 0) options.seconds = atof(value);
  else if (strcmp(name, "rate") == 0) options.rate = atof(value);
  else if (strcmp(name, "calls") == 0) options.calls = atol(value);
  else die(USAGE);
  if (strcmp(name, "first") == 0) options.in_order = true;
}

void parse_options(int argc, char **argv) {
  for (int i = 1; i < argc; i++) {
    char *equals = strchr(argv[i], '=');
    if (!equals) die(USAGE);
    *equals = '\0';
    set_option(argv[i], equals + 1);
  }
  if (options.mode == HTTP1) options.in_flight = 1;
  else if (!options.path || strlen(options.path) > 126 || options.allow_length == 0) die(USAGE);
  if (options.port <= 0 || !options.file || options.count <= 0 || options.first < 0) die(USAGE);
  if (options.connections <= 0 || options.in_flight <= 0 || options.seconds <= 0) die(USAGE);
  if (options.rate != 0 && options.rate * options.seconds < 1) die(USAGE);
}
