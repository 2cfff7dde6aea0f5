// librbd, and the librados that it brings with it.
#include "link.h"
#include <string.h>

enum { FORCE_UNIT_ACCESS = 0x80 };
static const char CEPH_PREFIX[] = "ceph.";

typedef void Callback(void *completion, void *argument);

#define FUNCTIONS(X) \
  X(int, rados_create, void **, const char *) \
  X(int, rados_conf_read_file, void *, const char *) \
  X(int, rados_conf_set, void *, const char *, const char *) \
  X(int, rados_connect, void *) \
  X(void, rados_shutdown, void *) \
  X(int, rados_ioctx_create, void *, const char *, void **) \
  X(void, rados_ioctx_set_namespace, void *, const char *) \
  X(void, rados_ioctx_destroy, void *) \
  X(int, rbd_create, void *, const char *, uint64_t, int *) \
  X(int, rbd_open, void *, const char *, void **, const char *) \
  X(int, rbd_open_read_only, void *, const char *, void **, const char *) \
  X(int, rbd_close, void *) \
  X(int, rbd_get_size, void *, uint64_t *) \
  X(int, rbd_resize, void *, uint64_t) \
  X(int, rbd_aio_create_completion, void *, Callback *, void **) \
  X(ssize_t, rbd_aio_get_return_value, void *) \
  X(void, rbd_aio_release, void *) \
  X(int, rbd_aio_read, void *, uint64_t, size_t, void *, void *) \
  X(int, rbd_aio_write2, void *, uint64_t, size_t, const void *, void *, int) \
  X(int, rbd_aio_flush, void *, void *) \
  X(int, rbd_aio_discard, void *, uint64_t, uint64_t, void *) \
  X(int, rbd_aio_write_zeroes, void *, uint64_t, size_t, void *, int, int)

static struct { FUNCTIONS(AS_FIELD) } api;
static const char *const symbols[] = {FUNCTIONS(AS_SYMBOL) NULL};

static int64_t join_cluster(Link *link) {
  int result = api.rados_create(&link->connection, link_setting(link, "user"));
  if (result < 0) return link_fail(link, result, "librados did not start");
  // Its complaints about a file quote the file.
  api.rados_conf_set(link->connection, "log_to_stderr", "false");
  api.rados_conf_set(link->connection, "err_to_stderr", "false");
  const char *file = link_setting(link, "conf");
  result = api.rados_conf_read_file(link->connection, file);
  if (result < 0 && file != NULL) return link_fail(link, result, "the configuration file could not be read");
  EACH_SETTING(link, name, value) {
    if (strncmp(name, CEPH_PREFIX, strlen(CEPH_PREFIX)) != 0) continue;
    result = api.rados_conf_set(link->connection, name + strlen(CEPH_PREFIX), value);
    if (result < 0) return link_fail(link, result, name);
  }
  result = api.rados_connect(link->connection);
  if (result < 0) return link_fail(link, result, "no monitor accepted the login (check the address, user and key)");
  result = api.rados_ioctx_create(link->connection, link_setting(link, "pool"), &link->container);
  if (result < 0) return link_fail(link, result, "the pool did not open");
  api.rados_ioctx_set_namespace(link->container, link_setting(link, "namespace"));
  return 0;
}

static int64_t open_image(Link *link) {
  int64_t result = join_cluster(link);
  if (result < 0) return result;
  const char *name = link_setting(link, "image");
  if (link_number(link, "create")) {
    int order = link_number(link, "order");
    result = api.rbd_create(link->container, name, 0, &order);
    if (result < 0 && (result != -EEXIST || link_number(link, "exclusive")))
      return link_fail(link, result, "the image could not be created");
  }
  void *image;
  result = (link_number(link, "write") ? api.rbd_open : api.rbd_open_read_only)(link->container, name, &image,
                                                                                link_setting(link, "snapshot"));
  if (result < 0) return link_fail(link, result, "the image did not open");
  link->image = image;
  uint64_t size;
  result = api.rbd_get_size(image, &size);
  return result < 0 ? link_fail(link, result, "the image's size is unknown") : (int64_t)size;
}

static void complete(void *completion, void *argument) {
  Task *task = argument;
  ssize_t result = api.rbd_aio_get_return_value(completion);
  api.rbd_aio_release(completion);
  link_finish(task, result >= 0 && task->operation == LINK_WRITE ? task->length : result);
}

static int submit(void *image, Task *task, void *completion) {
  switch (task->operation) {
    case LINK_READ: return api.rbd_aio_read(image, task->offset, task->length, task->data, completion);
    // The cache is off, but a pool's or an image's own settings can turn it on again.
    case LINK_WRITE: return api.rbd_aio_write2(image, task->offset, task->length, task->data, completion, FORCE_UNIT_ACCESS);
    case LINK_FLUSH: return api.rbd_aio_flush(image, completion);
    case LINK_DISCARD: return api.rbd_aio_discard(image, task->offset, task->length, completion);
    default: return api.rbd_aio_write_zeroes(image, task->offset, task->length, completion, 0, FORCE_UNIT_ACCESS);
  }
}

static void start(Link *link, Task *task) {
  if (task->operation == LINK_TRUNCATE) return link_finish(task, api.rbd_resize(link->image, task->offset));
  void *completion;
  int result = api.rbd_aio_create_completion(task, complete, &completion);
  if (result >= 0 && (result = submit(link->image, task, completion)) < 0) api.rbd_aio_release(completion);
  if (result < 0) link_finish(task, result);
}

static void close_image(Link *link) {
  if (link->image != NULL) api.rbd_close(link->image);
  if (link->container != NULL) api.rados_ioctx_destroy(link->container);
  if (link->connection != NULL) api.rados_shutdown(link->connection);
}

const Backend rbd_backend = {"librbd.so.1", symbols, &api, open_image, start, NULL, NULL, close_image, NULL};
