// Addresses, and bulk loops over memory.
#include "addon.h"
#include <string.h>
#include <sys/mman.h>

FUNCTION(pageSize) {
  return number(env, sysconf(_SC_PAGESIZE));
}

FUNCTION(addressOf) {
  ARGUMENTS(1);
  return number(env, (uintptr_t)BYTES(0));
}

// V8 copies shared memory word by word, or byte by byte when it is not aligned.
FUNCTION(copyBytes) {
  ARGUMENTS(2);
  size_t target_length = 0, source_length = 0;
  void *target = to_bytes(env, argv[0], &target_length);
  void *source = to_bytes(env, argv[1], &source_length);
  size_t length = source_length < target_length ? source_length : target_length;
  if (length > 0) memmove(target, source, length);
  return NULL;
}

FUNCTION(copyMemory) {
  ARGUMENTS(3);
  memmove(POINTER(0), POINTER(1), INTEGER(2));
  return NULL;
}

FUNCTION(zeroMemory) {
  ARGUMENTS(2);
  memset(POINTER(0), 0, INTEGER(1));
  return NULL;
}

FUNCTION(isZero) {
  ARGUMENTS(2);
  const char *bytes = POINTER(0);
  size_t length = INTEGER(1);
  return number(env, length == 0 || (bytes[0] == 0 && memcmp(bytes, bytes + 1, length - 1) == 0));
}

FUNCTION(releasePages) {
  ARGUMENTS(2);
  return outcome(env, madvise(POINTER(0), INTEGER(1), MADV_DONTNEED));
}

// It owns nothing, and the addresses need not be mapped.
FUNCTION(viewAddresses) {
  ARGUMENTS(2);
  napi_value buffer = NULL;
  napi_create_external_arraybuffer(env, POINTER(0), INTEGER(1), NULL, NULL, &buffer);
  return buffer;
}

void export_mapping(napi_env env, napi_value exports);

void export_memory(napi_env env, napi_value exports) {
  export_mapping(env, exports);
  EXPORT(viewAddresses);
  EXPORT(pageSize);
  EXPORT(addressOf);
  EXPORT(copyBytes);
  EXPORT(copyMemory);
  EXPORT(zeroMemory);
  EXPORT(isZero);
  EXPORT(releasePages);
}
