#pragma once
#include "addon.h"
#include <linux/io_uring.h>
#include <sys/syscall.h>

// The same on every 64-bit architecture, and missing from older headers.
enum { RING_SETUP = 425, RING_ENTER = 426, RING_REGISTER = 427 };

// Kept up to date by JavaScript: `Tally` in engine/aio/ring-layout.ts.
typedef struct {
  uint32_t submission_tail, completion_head;
  int32_t disk_count, serves_fuse;
} Tally;

typedef struct {
  int fd;
  struct io_uring_params parameters;
  const Tally *tally;
  napi_env env;
  napi_ref tally_reference;
} Ring;

// Frees the `Ring`. It runs when a worker dies too, before the worker's buffers are freed.
void close_ring(void *ring);
