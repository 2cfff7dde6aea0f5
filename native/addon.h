// Shared by the addon's files. Any number of workers may load it: only mapping.c, pool.c, signal.c and link*.c have global state, under locks.
// Its only caller is index.ts: arguments are trusted, and failures come back as a negative errno.
#pragma once
#define _GNU_SOURCE
#define NAPI_VERSION 8
#include <errno.h>
#include <node_api.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

#define FUNCTION(name) static napi_value name(napi_env env, napi_callback_info info)
#define ARGUMENTS(count) \
  napi_value argv[count]; \
  size_t argc = count; \
  napi_get_cb_info(env, info, &argc, argv, NULL, NULL)
#define INTEGER(index) to_integer(env, argv[index])
#define POINTER(index) ((void *)(uintptr_t)INTEGER(index))
#define BYTES(index) to_bytes(env, argv[index], NULL)
#define EXPORT(name) export_function(env, exports, #name, name)

static inline int64_t to_integer(napi_env env, napi_value value) {
  int64_t result = 0;
  napi_get_value_int64(env, value, &result);
  return result;
}

// The start of a typed array. `length` receives its count of elements.
static inline void *to_bytes(napi_env env, napi_value value, size_t *length) {
  void *data = NULL;
  napi_get_typedarray_info(env, value, NULL, length, &data, NULL, NULL);
  return data;
}

static inline napi_value number(napi_env env, int64_t value) {
  napi_value result = NULL;
  napi_create_int64(env, value, &result);
  return result;
}

// The outcome of a system call.
static inline napi_value outcome(napi_env env, int64_t value) {
  return number(env, value < 0 ? -errno : value);
}

static inline void export_function(napi_env env, napi_value exports, const char *name, napi_callback function) {
  napi_value value;
  napi_create_function(env, name, NAPI_AUTO_LENGTH, function, NULL, &value);
  napi_set_named_property(env, exports, name, value);
}

void export_cipher(napi_env env, napi_value exports);
void export_codec(napi_env env, napi_value exports);
void export_descriptor(napi_env env, napi_value exports);
void export_link(napi_env env, napi_value exports);
void export_memory(napi_env env, napi_value exports);
void export_notify(napi_env env, napi_value exports);
void export_pool(napi_env env, napi_value exports);
void export_ring(napi_env env, napi_value exports);
void export_signal(napi_env env, napi_value exports);
void export_socket(napi_env env, napi_value exports);
void export_system(napi_env env, napi_value exports);
void export_watch(napi_env env, napi_value exports);
