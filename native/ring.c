// io_uring's three system calls and its mappings. TypeScript fills and reads the rings.
#include "ring.h"
#include <sys/mman.h>

FUNCTION(ringSetup) {
  ARGUMENTS(2);
  return outcome(env, syscall(RING_SETUP, INTEGER(0), BYTES(1)));
}

FUNCTION(ringAdopt) {
  ARGUMENTS(3);
  Ring *ring = malloc(sizeof *ring);
  if (ring == NULL) return number(env, -ENOMEM);
  *ring = (Ring){.fd = INTEGER(0), .parameters = *(struct io_uring_params *)BYTES(1), .tally = BYTES(2), .env = env};
  napi_create_reference(env, argv[2], 1, &ring->tally_reference);
  napi_add_env_cleanup_hook(env, close_ring, ring);
  return number(env, (uintptr_t)ring);
}

FUNCTION(ringClose) {
  ARGUMENTS(1);
  napi_remove_env_cleanup_hook(env, close_ring, POINTER(0));
  close_ring(POINTER(0));
  return NULL;
}

FUNCTION(ringEnter) {
  ARGUMENTS(3);
  return outcome(env, syscall(RING_ENTER, INTEGER(0), INTEGER(1), 0, INTEGER(2), NULL, 0));
}

FUNCTION(ringRegister) {
  ARGUMENTS(4);
  return outcome(env, syscall(RING_REGISTER, INTEGER(0), INTEGER(1), BYTES(2), INTEGER(3)));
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
  EXPORT(ringAdopt);
  EXPORT(ringClose);
  EXPORT(ringEnter);
  EXPORT(ringRegister);
  EXPORT(mapShared);
}
