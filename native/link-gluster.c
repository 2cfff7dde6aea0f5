// libgfapi, from version 6 on.
#include "link.h"
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

// Beyond any data.
static const int64_t LOCK_OFFSET = 1LL << 62;

typedef void Callback(void *file, ssize_t result, void *before, void *after, void *argument);

// glfs_fsetattr is here only because older versions, whose callbacks differ, lack it.
#define FUNCTIONS(X) \
  X(void *, glfs_new, const char *) \
  X(int, glfs_set_volfile_server, void *, const char *, const char *, int) \
  X(int, glfs_set_logging, void *, const char *, int) \
  X(int, glfs_set_xlator_option, void *, const char *, const char *, const char *) \
  X(int, glfs_init, void *) \
  X(int, glfs_fini, void *) \
  X(void *, glfs_open, void *, const char *, int) \
  X(void *, glfs_creat, void *, const char *, int, mode_t) \
  X(int, glfs_close, void *) \
  X(int, glfs_fstat, void *, struct stat *) \
  X(int, glfs_fsetattr, void *, void *) \
  X(int, glfs_posix_lock, void *, int, struct flock *) \
  X(int, glfs_ftruncate, void *, off_t, void *, void *) \
  X(int, glfs_pread_async, void *, void *, size_t, off_t, int, Callback *, void *) \
  X(int, glfs_pwrite_async, void *, const void *, int, off_t, int, Callback *, void *) \
  X(int, glfs_fsync_async, void *, Callback *, void *) \
  X(int, glfs_discard_async, void *, off_t, size_t, Callback *, void *) \
  X(int, glfs_zerofill_async, void *, off_t, off_t, Callback *, void *)

static struct { FUNCTIONS(AS_FIELD) } api;
static const char *const symbols[] = {FUNCTIONS(AS_SYMBOL) NULL};

static int failure(void) { return errno == 0 ? -EIO : -errno; }

static int64_t join_volume(Link *link) {
  void *volume = link->connection = api.glfs_new(link_setting(link, "volume"));
  if (volume == NULL) return link_fail(link, failure(), "libgfapi did not start");
  int port = 0;
  EACH_SETTING(link, name, value) {
    if (strcmp(name, "port") == 0) port = atoi(value);
    if ((strcmp(name, "tcp") == 0 || strcmp(name, "unix") == 0) && api.glfs_set_volfile_server(volume, name, value, port))
      return link_fail(link, failure(), "the server's address is refused");
  }
  if (api.glfs_set_logging(volume, link_setting(link, "logfile"), link_number(link, "debug")))
    return link_fail(link, failure(), "the log file did not open");
  // With O_DIRECT the first makes write-behind wait for the bricks, and the second leaves them their page cache.
  // The third makes a file that holds a lock fail after a brick was lost, where it would quietly open again.
  if (api.glfs_set_xlator_option(volume, "*-write-behind", "strict-O_DIRECT", "on") ||
      api.glfs_set_xlator_option(volume, "*-client-*", "filter-O_DIRECT", "on") ||
      api.glfs_set_xlator_option(volume, "*-client-*", "strict-locks", "on") || api.glfs_init(volume))
    return link_fail(link, failure(), "no server gave the volume");
  return 0;
}

static int64_t open_file(Link *link) {
  int64_t result = join_volume(link);
  if (result < 0) return result;
  const char *path = link_setting(link, "path");
  bool writes = link_number(link, "write");
  int flags = O_DIRECT | (writes ? O_RDWR : O_RDONLY);
  link->image = api.glfs_open(link->connection, path, flags);
  if (link->image == NULL && errno == ENOENT && link_number(link, "create"))
    link->image = api.glfs_creat(link->connection, path, flags | O_EXCL, 0600);
  if (link->image == NULL) return link_fail(link, failure(), "the file did not open");
  // The byte is this node's own. A brick that still serves its earlier connection refuses the lock.
  struct flock lock = {.l_type = F_WRLCK, .l_start = LOCK_OFFSET + link_number(link, "identity"), .l_len = 1};
  if (writes && api.glfs_posix_lock(link->image, F_SETLK, &lock))
    return link_fail(link, failure(), "the file could not be locked");
  struct stat status;
  if (api.glfs_fstat(link->image, &status)) return link_fail(link, failure(), "the file's size is unknown");
  return S_ISREG(status.st_mode) ? status.st_size : link_fail(link, -EINVAL, "it is not a regular file");
}

static void complete(void *file, ssize_t result, void *before, void *after, void *task) {
  bool is_lost = result < 0 && (errno == EBADFD || errno == EBADF);
  link_finish(task, is_lost ? -ENOTCONN : result < 0 ? failure() : result);
}

static int submit(void *file, Task *task) {
  switch (task->operation) {
    case LINK_READ: return api.glfs_pread_async(file, task->data, task->length, task->offset, 0, complete, task);
    case LINK_WRITE: return api.glfs_pwrite_async(file, task->data, task->length, task->offset, 0, complete, task);
    case LINK_FLUSH: return api.glfs_fsync_async(file, complete, task);
    case LINK_DISCARD: return api.glfs_discard_async(file, task->offset, task->length, complete, task);
    default: return api.glfs_zerofill_async(file, task->offset, task->length, complete, task);
  }
}

static void start(Link *link, Task *task) {
  if (task->operation == LINK_TRUNCATE)
    complete(NULL, api.glfs_ftruncate(link->image, task->offset, NULL, NULL), NULL, NULL, task);
  else if (submit(link->image, task) < 0) complete(NULL, -1, NULL, NULL, task);
}

static void close_file(Link *link) {
  if (link->image != NULL) api.glfs_close(link->image);
}

// This takes about ten seconds.
static void leave_volume(Link *link) {
  if (link->connection != NULL) api.glfs_fini(link->connection);
}

const Backend gluster_backend = {"libgfapi.so.0", symbols, &api, open_file, start, NULL, NULL, close_file, leave_volume};
