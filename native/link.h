// A link is one connection through a storage client library, with a thread of its own for every call into it.
// The library sees only memory that the link owns, so a worker can walk away from a link at any time.
#pragma once
#include "addon.h"
#include <pthread.h>
#include <stdbool.h>

// Keep these three in step with link.ts.
enum { LINK_OPEN, LINK_CLOSE, LINK_READ, LINK_WRITE, LINK_FLUSH, LINK_TRUNCATE, LINK_DISCARD, LINK_ZERO };
enum { SCSI_SENSE_RESULT = 1 << 24 };
enum { COMMAND_BYTES = 16 };

enum { MESSAGE_BYTES = 256, SIZE_CLASSES = 32 };

typedef struct Link Link;

typedef struct Task {
  struct Task *next;
  Link *link;
  int64_t token, operation, offset, length, result;
  // `data` is the library's. `destination` is the worker's, and is touched only on the worker's thread.
  void *data, *destination, *library_task;
  int size_class;
  unsigned char command[COMMAND_BYTES];
} Task;

typedef struct {
  Task *first, *last;
} Tasks;

// Every function runs on the link's thread, and may block.
typedef struct {
  // File names to try, with spaces between.
  const char *library;
  // Ends with NULL. `functions` receives their addresses, in order.
  const char *const *symbols;
  void *functions;
  // Returns the size, or a negative errno.
  int64_t (*open)(Link *);
  // Leads to one `link_finish`, on any thread.
  void (*start)(Link *, Task *);
  // Optional: waits in place of `link_wait`, and drives the library. False once the connection is lost.
  bool (*serve)(Link *);
  // Optional: ends the started tasks without the server.
  void (*abort)(Link *);
  // These two also follow a failed `open`. Nobody waits for `dispose`, which is optional.
  void (*close)(Link *);
  void (*dispose)(Link *);
} Backend;

struct Link {
  Link *next;
  const Backend *backend;
  // Names and values in turn, each ending in NUL, and then an empty name.
  char *settings;
  size_t settings_bytes;
  void *connection, *container, *image;
  int lun;
  bool is_broken, is_closed;
  char message[MESSAGE_BYTES];
  int wake_fd;

  pthread_mutex_t mutex;
  Tasks waiting, finished;
  int running, owners, event_fd;
  // NULL once the worker has let go.
  int32_t *finished_flag;
  bool is_asleep, is_ending, is_gathering;

  // The worker's alone.
  Task *spare[SIZE_CLASSES];
  size_t spare_bytes;
};

#define EACH_SETTING(link, name, value) \
  for (const char *name = (link)->settings, *value; *name && (value = name + strlen(name) + 1); \
       name = value + strlen(value) + 1)

// For a library's list of functions, written as X(result, name, parameters...).
#define AS_FIELD(result, name, ...) result (*name)(__VA_ARGS__);
#define AS_SYMBOL(result, name, ...) #name,

// NULL if it is not set.
const char *link_setting(const Link *link, const char *name);
int64_t link_number(const Link *link, const char *name);
// Notes which step of opening failed, and returns `result`.
int64_t link_fail(Link *link, int64_t result, const char *message);
void link_finish(Task *task, int64_t result);
// While this is on, the worker is not woken for finished tasks, so that it finds them together.
void link_gather(Link *link, bool is_gathering);
// Sleeps until there is work, or `fd` has one of `events`, which it returns.
int link_wait(Link *link, int fd, int events, int timeout_ms);
bool link_is_ending(Link *link);

extern const Backend iscsi_backend, gluster_backend, rbd_backend;
