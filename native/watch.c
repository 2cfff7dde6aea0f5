// Calls JavaScript from the thread's libuv loop when a descriptor is ready.
#include "addon.h"
#include <unistd.h>
#include <uv.h>

typedef struct {
  uv_poll_t poll;
  napi_env env;
  napi_ref callback;
  napi_async_cleanup_hook_handle cleanup;
  int owned_fd; // Closed if the thread ends with the watch open. Or -1.
} Watch;

static void on_ready(uv_poll_t *poll, int status, int events) {
  Watch *watch = (Watch *)poll;
  napi_env env = watch->env;
  napi_handle_scope scope;
  napi_value callback, receiver, error;
  napi_open_handle_scope(env, &scope);
  napi_get_reference_value(env, watch->callback, &callback);
  napi_get_global(env, &receiver);
  if (napi_make_callback(env, NULL, receiver, callback, 0, NULL, NULL) == napi_pending_exception &&
      napi_get_and_clear_last_exception(env, &error) == napi_ok) {
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

static void on_closed(uv_handle_t *handle) {
  Watch *watch = (Watch *)handle;
  napi_remove_async_cleanup_hook(watch->cleanup);
  free(watch);
}

// Also the clean-up hook, and only then given `hook`: a worker that exits with an open handle aborts the process.
static void close_watch(napi_async_cleanup_hook_handle hook, void *argument) {
  Watch *watch = argument;
  if (uv_is_closing((uv_handle_t *)watch)) return;
  napi_delete_reference(watch->env, watch->callback);
  uv_close((uv_handle_t *)watch, on_closed);
  if (hook != NULL && watch->owned_fd >= 0) close(watch->owned_fd);
}

FUNCTION(watchOpen) {
  ARGUMENTS(3);
  uv_loop_t *loop;
  napi_get_uv_event_loop(env, &loop);
  Watch *watch = calloc(1, sizeof *watch);
  int error = watch == NULL ? -ENOMEM : uv_poll_init(loop, &watch->poll, INTEGER(0));
  if (error < 0) {
    free(watch);
    return number(env, error);
  }
  watch->env = env;
  watch->owned_fd = INTEGER(2) ? INTEGER(0) : -1;
  napi_create_reference(env, argv[1], 1, &watch->callback);
  napi_add_async_cleanup_hook(env, close_watch, watch, &watch->cleanup);
  return number(env, (uintptr_t)watch);
}

FUNCTION(watchSet) {
  ARGUMENTS(2);
  return number(env, uv_poll_start(POINTER(0), INTEGER(1), on_ready));
}

FUNCTION(watchClose) {
  ARGUMENTS(1);
  close_watch(NULL, POINTER(0));
  return NULL;
}

void export_watch(napi_env env, napi_value exports) {
  EXPORT(watchOpen);
  EXPORT(watchSet);
  EXPORT(watchClose);
}
