// io_uring's three system calls and its mappings. The rings' layout is known to TypeScript alone.
#include "addon.h"
#include <sys/mman.h>
#include <sys/syscall.h>

// The same on every 64-bit architecture, and missing from older headers.
enum { SETUP = 425, ENTER = 426, REGISTER = 427, REGISTER_SYNC_CANCEL = 24, CANCEL_ALL_OF_ANY_KIND = 1 | 4 };

// Runs when a worker dies too, before its buffers are freed: the kernel must be done with them first.
static void close_ring(void *argument) {
  int fd = (intptr_t)argument;
  struct {
    uint64_t address;
    int32_t fd;
    uint32_t flags;
    int64_t timeout_seconds, timeout_nanoseconds;
    uint64_t reserved[4];
  } cancel = {.flags = CANCEL_ALL_OF_ANY_KIND, .timeout_seconds = 5};
  syscall(REGISTER, fd, REGISTER_SYNC_CANCEL, &cancel, 1);
  close(fd);
}

FUNCTION(ringSetup) {
  ARGUMENTS(2);
  intptr_t fd = syscall(SETUP, INTEGER(0), BYTES(1));
  if (fd >= 0) napi_add_env_cleanup_hook(env, close_ring, (void *)fd);
  return outcome(env, fd);
}

FUNCTION(ringClose) {
  ARGUMENTS(1);
  napi_remove_env_cleanup_hook(env, close_ring, POINTER(0));
  close_ring(POINTER(0));
  return NULL;
}

FUNCTION(ringEnter) {
  ARGUMENTS(3);
  return outcome(env, syscall(ENTER, INTEGER(0), INTEGER(1), 0, INTEGER(2), NULL, 0));
}

FUNCTION(ringRegister) {
  ARGUMENTS(4);
  return outcome(env, syscall(REGISTER, INTEGER(0), INTEGER(1), BYTES(2), INTEGER(3)));
}

static void unmap(napi_env env, void *address, void *length) {
  munmap(address, (size_t)length);
}

FUNCTION(mapShared) {
  ARGUMENTS(3);
  size_t length = INTEGER(2);
  void *address = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, INTEGER(0), INTEGER(1));
  if (address == MAP_FAILED) return outcome(env, -1);
  napi_value buffer = NULL;
  napi_create_external_arraybuffer(env, address, length, unmap, (void *)length, &buffer);
  return buffer;
}

void export_ring(napi_env env, napi_value exports) {
  EXPORT(ringSetup);
  EXPORT(ringClose);
  EXPORT(ringEnter);
  EXPORT(ringRegister);
  EXPORT(mapShared);
}
