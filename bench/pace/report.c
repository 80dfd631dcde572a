// Counts and times calls, and prints the result.
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "pace.h"

static long allowed_count, refused_count, lost_count;
static float *samples_ms;
static long sample_count, sample_room;
static const char *failure;

double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

void expect_samples(long count) {
  samples_ms = malloc(count * sizeof *samples_ms);
  if (!samples_ms) die("out of memory");
  // Written once now, so that the run has no page faults.
  for (long i = 0; i < count; i++) samples_ms[i] = -1;
  sample_room = count;
}

static void add_sample(double seconds) {
  if (sample_count < sample_room) samples_ms[sample_count++] = 1e3 * seconds;
}

void record_answer(double due, bool allowed) {
  if (allowed) allowed_count++;
  else refused_count++;
  if (sample_room > 0) add_sample(now() - due);
}

/** A lost call is in the percentiles too, as if it had waited until the deadline. */
void record_loss(double due, double deadline) {
  lost_count++;
  add_sample(deadline - due);
}

long answer_count(void) {
  return allowed_count + refused_count;
}

void fail(const char *reason) {
  if (!failure) failure = reason;
}

bool has_failed(void) {
  return failure != NULL;
}

void die(const char *reason) {
  fprintf(stderr, "%s\n", reason);
  exit(2);
}

static int ascending(const void *left, const void *right) {
  float a = *(const float *)left, b = *(const float *)right;
  return (a > b) - (a < b);
}

/** By nearest rank. */
static double percentile(long thousandths) {
  return samples_ms[(sample_count * thousandths + 999) / 1000 - 1];
}

void print_report(long sent, double seconds) {
  printf("{\"sent\":%ld,\"allowed\":%ld,\"refused\":%ld,\"lost\":%ld", sent, allowed_count, refused_count, lost_count);
  printf(",\"seconds\":%.6f", seconds);
  if (sample_count > 0) {
    qsort(samples_ms, sample_count, sizeof *samples_ms, ascending);
    printf(",\"p50\":%.4f,\"p99\":%.4f", percentile(500), percentile(990));
    printf(",\"p999\":%.4f,\"max\":%.4f", percentile(999), percentile(1000));
  }
  if (failure) printf(",\"failure\":\"%s\"", failure);
  puts("}");
}
