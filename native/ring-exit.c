// Winds a ring down when its thread ends. JavaScript may have been stopped at any point, and cannot help.
#include "ring.h"
#include <poll.h>
#include <string.h>
#include <sys/mman.h>

enum { REGISTER_SYNC_CANCEL = 24, CANCEL_ALL_OF_ANY_KIND = 1 | 4, SETUP_ENTRIES_128 = 1 << 10 };

typedef struct {
  const Ring *ring;
  char *words, *entries;
  size_t words_bytes, entry_bytes;
} View;

static uint32_t *word(const View *view, uint32_t offset) {
  return (uint32_t *)(view->words + offset);
}

static struct io_uring_sqe *entry_at(const View *view, uint32_t position) {
  return (void *)(view->entries + (position & (view->ring->parameters.sq_entries - 1)) * view->entry_bytes);
}

static void cancel_all(int fd) {
  struct {
    uint64_t address;
    int32_t fd;
    uint32_t flags;
    int64_t timeout_seconds, timeout_nanoseconds;
    uint64_t reserved[4];
  } cancel = {.flags = CANCEL_ALL_OF_ANY_KIND, .timeout_seconds = 5};
  syscall(RING_REGISTER, fd, REGISTER_SYNC_CANCEL, &cancel, 1);
}

// Direct I/O cannot be cancelled. Left running, a read would land in freed memory, and a write over newer data.
static void await_disk(const View *view) {
  const struct io_uring_params *parameters = &view->ring->parameters;
  const Tally *tally = view->ring->tally;
  const struct io_uring_cqe *completions = (void *)word(view, parameters->cq_off.cqes);
  int32_t pending = tally->disk_count;
  for (uint32_t at = *word(view, parameters->sq_off.head); at != tally->submission_tail; at++)
    pending -= entry_at(view, at)->user_data >> 32;
  for (uint32_t head = tally->completion_head; pending > 0;) {
    if (head != __atomic_load_n(word(view, parameters->cq_off.tail), __ATOMIC_ACQUIRE)) {
      pending -= completions[head++ & (parameters->cq_entries - 1)].user_data >> 32;
      continue;
    }
    __atomic_store_n(word(view, parameters->cq_off.head), head, __ATOMIC_RELEASE);
    long result = syscall(RING_ENTER, view->ring->fd, 0, 1, IORING_ENTER_GETEVENTS, NULL, 0);
    if (result < 0 && errno != EINTR && errno != EAGAIN && errno != EBUSY) return;
  }
}

// FUSE goes on giving requests to the entries of a closed ring for a while, and those requests are lost. A thread that
// ends with a poll of a ring in flight first cancels its commands and runs its task work, with the ring still whole.
// Each request is then either copied into an entry's memory, or still queued.
static void cancel_commands_on_exit(const View *view) {
  const struct io_uring_params *parameters = &view->ring->parameters;
  uint32_t head = *word(view, parameters->sq_off.head);
  struct io_uring_sqe *entry = memset(entry_at(view, head), 0, view->entry_bytes);
  entry->opcode = IORING_OP_POLL_ADD;
  entry->fd = view->ring->fd;
  entry->poll_events = POLLPRI;
  __atomic_store_n(word(view, parameters->sq_off.tail), head + 1, __ATOMIC_RELEASE);
  syscall(RING_ENTER, view->ring->fd, 1, 0, 0, NULL, 0);
}

static char *map(int fd, size_t length, off_t offset) {
  return mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, fd, offset);
}

void close_ring(void *argument) {
  Ring *ring = argument;
  const struct io_uring_params *parameters = &ring->parameters;
  // Mappings of its own, because JavaScript's may be gone.
  View view = {
      .ring = ring,
      .words_bytes = parameters->cq_off.cqes + parameters->cq_entries * sizeof(struct io_uring_cqe),
      .entry_bytes = parameters->flags & SETUP_ENTRIES_128 ? 128 : 64,
  };
  size_t entries_bytes = parameters->sq_entries * view.entry_bytes;
  view.words = map(ring->fd, view.words_bytes, IORING_OFF_SQ_RING);
  view.entries = map(ring->fd, entries_bytes, IORING_OFF_SQES);
  cancel_all(ring->fd);
  if (view.words != MAP_FAILED && view.entries != MAP_FAILED) {
    await_disk(&view);
    if (ring->tally->serves_fuse) cancel_commands_on_exit(&view);
  }
  if (view.words != MAP_FAILED) munmap(view.words, view.words_bytes);
  if (view.entries != MAP_FAILED) munmap(view.entries, entries_bytes);
  close(ring->fd);
  napi_delete_reference(ring->env, ring->tally_reference);
  free(ring);
}
