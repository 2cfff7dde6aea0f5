// libiscsi, driven by the link's thread. The worker writes the SCSI commands.
#include "link.h"
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>

enum { NORMAL_SESSION = 2, TICK_MS = 1000, LOGOUT_MS = 200 };
enum { NO_DATA, DATA_IN, DATA_OUT };
enum { GOOD = 0, CHECK_CONDITION = 2, BUSY = 8, RESERVATION_CONFLICT = 0x18, TASK_SET_FULL = 0x28, PENDING = -1 };
enum { UNDERFLOW = 1 };

// The start of the library's struct scsi_task.
typedef struct {
  int status, command_bytes, direction, expected_bytes;
  unsigned char command[COMMAND_BYTES];
  int residual_status;
  size_t residual;
  unsigned char sense_type;
  int sense_key, sense_code;
} ScsiTask;

typedef void Callback(void *context, int status, void *data, void *argument);

#define FUNCTIONS(X) \
  X(void *, iscsi_create_context, const char *) \
  X(int, iscsi_destroy_context, void *) \
  X(void, iscsi_set_log_level, void *, int) \
  X(int, iscsi_set_targetname, void *, const char *) \
  X(int, iscsi_set_session_type, void *, int) \
  X(int, iscsi_set_header_digest, void *, int) \
  X(int, iscsi_set_isid_random, void *, uint32_t, uint32_t) \
  X(int, iscsi_set_initiator_username_pwd, void *, const char *, const char *) \
  X(void, iscsi_set_noautoreconnect, void *, int) \
  X(int, iscsi_full_connect_async, void *, const char *, int, Callback *, void *) \
  X(int, iscsi_logout_async, void *, Callback *, void *) \
  X(const char *, iscsi_get_error, void *) \
  X(int, iscsi_get_fd, void *) \
  X(int, iscsi_which_events, void *) \
  X(int, iscsi_service, void *, int) \
  X(int, iscsi_scsi_command_async, void *, int, ScsiTask *, Callback *, void *, void *) \
  X(ScsiTask *, scsi_create_task, int, unsigned char *, int, int) \
  X(int, scsi_task_add_data_in_buffer, ScsiTask *, int, void *) \
  X(int, scsi_task_add_data_out_buffer, ScsiTask *, int, void *) \
  X(void, scsi_free_scsi_task, ScsiTask *)

static struct { FUNCTIONS(AS_FIELD) } api;
static const char *const symbols[] = {FUNCTIONS(AS_SYMBOL) NULL};

// Of the login or the logout. Each link has its own thread.
static __thread int session_status;
// The commands that were queued since the last `send_queued`.
static __thread int queued_count;

static void note_session(void *context, int status, void *data, void *argument) {
  if (session_status == PENDING && status != GOOD) link_fail(argument, 0, api.iscsi_get_error(context));
  if (session_status == PENDING) session_status = status;
}

static bool turn(Link *link, int timeout_ms) {
  void *context = link->connection;
  int events = link_wait(link, api.iscsi_get_fd(context), api.iscsi_which_events(context) | POLLRDHUP, timeout_ms);
  link_gather(link, true);
  int result = api.iscsi_service(context, events & ~POLLRDHUP);
  link_gather(link, false);
  if (result < 0) return false;
  return !link->is_broken && (session_status == PENDING || !(events & (POLLRDHUP | POLLHUP | POLLERR)));
}

static int64_t open_session(Link *link) {
  void *context = link->connection = api.iscsi_create_context(link_setting(link, "initiator"));
  if (context == NULL) return link_fail(link, -ENOMEM, "libiscsi did not start");
  const char *user = link_setting(link, "user");
  int64_t identity = link_number(link, "identity");
  link->lun = link_number(link, "lun");
  api.iscsi_set_log_level(context, 0);
  api.iscsi_set_targetname(context, link_setting(link, "target"));
  api.iscsi_set_session_type(context, NORMAL_SESSION);
  api.iscsi_set_header_digest(context, link_number(link, "digest"));
  // A login with the ISID of an earlier session makes the target end that session's commands first.
  api.iscsi_set_isid_random(context, identity >> 16, identity & 0xffff);
  if (user != NULL) api.iscsi_set_initiator_username_pwd(context, user, link_setting(link, "password"));
  session_status = PENDING;
  bool is_alive =
      api.iscsi_full_connect_async(context, link_setting(link, "portal"), link->lun, note_session, link) == 0;
  while (is_alive && session_status == PENDING && !link_is_ending(link)) is_alive = turn(link, TICK_MS);
  if (session_status == PENDING) link_fail(link, 0, api.iscsi_get_error(context));
  link->is_broken = session_status != GOOD;
  // The worker must learn of every loss, since the target's cache may have gone with it.
  api.iscsi_set_noautoreconnect(context, 1);
  return link->is_broken ? -EIO : 0;
}

static int64_t result_of(Task *task, int status) {
  const ScsiTask *scsi = task->library_task;
  switch (status) {
    case GOOD:
      if (scsi->residual_status != UNDERFLOW) return task->length;
      return scsi->residual > (size_t)task->length ? 0 : task->length - (int64_t)scsi->residual;
    case CHECK_CONDITION: return -(SCSI_SENSE_RESULT | (scsi->sense_key & 0xf) << 16 | (scsi->sense_code & 0xffff));
    case BUSY:
    case TASK_SET_FULL: return -EAGAIN;
    case RESERVATION_CONFLICT: return -EBUSY;
    default: return task->link->is_broken = true, -ENOTCONN;
  }
}

static void complete(void *context, int status, void *data, void *argument) {
  Task *task = argument;
  int64_t result = result_of(task, status);
  if (task->library_task != NULL) api.scsi_free_scsi_task(task->library_task);
  link_finish(task, result);
}

static void start(Link *link, Task *task) {
  // The top three bits of an operation code give the command's length.
  static const int command_bytes[] = {6, 10, 10, 16, 16, 12, 16, 16};
  int direction = task->length == 0 ? NO_DATA : task->operation == LINK_READ ? DATA_IN : DATA_OUT;
  ScsiTask *scsi = api.scsi_create_task(command_bytes[task->command[0] >> 5], task->command, direction, task->length);
  task->library_task = scsi;
  queued_count++;
  if (scsi == NULL || (direction == DATA_IN && api.scsi_task_add_data_in_buffer(scsi, task->length, task->data)) ||
      (direction == DATA_OUT && api.scsi_task_add_data_out_buffer(scsi, task->length, task->data)) ||
      api.iscsi_scsi_command_async(link->connection, link->lun, scsi, complete, NULL, task))
    complete(NULL, PENDING, NULL, task);
}

static void cork(void *context, int is_on) {
  setsockopt(api.iscsi_get_fd(context), IPPROTO_TCP, TCP_CORK, &is_on, sizeof is_on);
}

// The library sends each command by itself. In one packet, several cost both ends about as much as one.
static bool send_queued(void *context) {
  bool is_batch = queued_count > 1;
  queued_count = 0;
  if (is_batch) cork(context, true);
  // The socket nearly always has room, so asking first would only cost a system call.
  int result = api.iscsi_service(context, POLLOUT);
  if (is_batch) cork(context, false);
  return result >= 0;
}

static bool serve(Link *link) {
  if (api.iscsi_which_events(link->connection) & POLLOUT && !send_queued(link->connection)) return false;
  return !link->is_broken && turn(link, TICK_MS);
}

static void abort_session(Link *link) {
  if (link->connection == NULL) return;
  // A reset, so that the kernel does not go on sending what was given up on.
  struct linger reset = {1, 0};
  setsockopt(api.iscsi_get_fd(link->connection), SOL_SOCKET, SO_LINGER, &reset, sizeof reset);
  api.iscsi_destroy_context(link->connection);
  link->connection = NULL;
}

static void close_session(Link *link) {
  session_status = PENDING;
  if (link->connection != NULL && !link->is_broken && api.iscsi_logout_async(link->connection, note_session, link) == 0)
    for (int turns = 0; turns < 4 && session_status == PENDING && turn(link, LOGOUT_MS);) turns++;
  abort_session(link);
}

const Backend iscsi_backend = {
    "libiscsi.so.10 libiscsi.so.9 libiscsi.so.8 libiscsi.so.7",
    symbols, &api, open_session, start, serve, abort_session, close_session, NULL};
