// Signals descriptors that another process shares, and may fill or make blocking at any moment.
//
// No flag keeps a write to an eventfd from waiting, and a check beforehand can be overtaken. But when the kernel itself
// signals one, it never waits. So each signal is an AIO request that completes as it is submitted, and names the eventfd
// as the one to tell. That is a single system call.
#include "addon.h"
#include <linux/aio_abi.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>

enum { CONTEXT_REQUESTS = 128, DISCARD_BATCH = 256 };

// One context serves all threads until the process ends, because destroying one takes the kernel many milliseconds.
static aio_context_t context;
// It never fills, so a poll for room ends at once.
static int idle_fd = -1;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static long signal_through_kernel(int fd) {
  struct iocb request = {
      .aio_lio_opcode = IOCB_CMD_POLL, .aio_fildes = idle_fd, .aio_buf = POLLOUT, .aio_flags = IOCB_FLAG_RESFD, .aio_resfd = fd};
  struct iocb *requests[] = {&request};
  for (;;) {
    long result = syscall(SYS_io_submit, context, 1L, requests);
    if (result >= 0 || errno != EAGAIN) return result;
    // Completions say nothing, and are left until they fill the context.
    struct io_event completions[DISCARD_BATCH];
    if (syscall(SYS_io_getevents, context, 0L, (long)DISCARD_BATCH, completions, &(struct timespec){0}) < 0) return -1;
  }
}

// The caller holds the lock. The trial signal shows up a kernel or a filter that allows only a part of AIO.
static long prepare(void) {
  if (idle_fd < 0 && (idle_fd = eventfd(0, EFD_CLOEXEC)) < 0) return -1;
  if (context == 0 && syscall(SYS_io_setup, (long)CONTEXT_REQUESTS, &context) < 0) return -1;
  if (syscall(SYS_io_getevents, context, 0L, 0L, NULL, &(struct timespec){0}) < 0) return -1;
  return signal_through_kernel(idle_fd);
}

FUNCTION(prepareSignals) {
  pthread_mutex_lock(&lock);
  napi_value result = outcome(env, prepare());
  pthread_mutex_unlock(&lock);
  return result;
}

FUNCTION(signalPassedEventFd) {
  ARGUMENTS(1);
  return outcome(env, signal_through_kernel(INTEGER(0)));
}

FUNCTION(signalPassedSocket) {
  ARGUMENTS(1);
  uint64_t one = 1;
  return outcome(env, send(INTEGER(0), &one, sizeof one, MSG_DONTWAIT | MSG_NOSIGNAL));
}

void export_signal(napi_env env, napi_value exports) {
  EXPORT(prepareSignals);
  EXPORT(signalPassedEventFd);
  EXPORT(signalPassedSocket);
}
