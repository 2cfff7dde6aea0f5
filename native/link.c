#include "link.h"
#include <dlfcn.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>

enum { SMALLEST_CLASS = 12, MAX_SPARE_BYTES = 32 << 20, PREDECESSOR_POLL_MS = 20, MAX_DISPOSING = 8 };

// Keep in step with Library in link.ts.
static const Backend *const backends[] = {&iscsi_backend, &gluster_backend, &rbd_backend};

// The links of all workers whose threads still run, newest first.
static pthread_mutex_t links_mutex = PTHREAD_MUTEX_INITIALIZER;
static Link *links;

static void push(Tasks *tasks, Task *task) {
  task->next = NULL;
  *(tasks->first == NULL ? &tasks->first : &tasks->last->next) = task;
  tasks->last = task;
}

static Task *pop(Tasks *tasks) {
  Task *task = tasks->first;
  if (task != NULL) tasks->first = task->next;
  return task;
}

static void free_tasks(Task *task) {
  for (Task *next; task != NULL; task = next) next = task->next, free(task);
}

const char *link_setting(const Link *link, const char *wanted) {
  EACH_SETTING(link, name, value) if (strcmp(name, wanted) == 0) return value;
  return NULL;
}

int64_t link_number(const Link *link, const char *name) {
  const char *value = link_setting(link, name);
  return value == NULL ? 0 : atoll(value);
}

int64_t link_fail(Link *link, int64_t result, const char *message) {
  snprintf(link->message, sizeof link->message, "%s", message);
  return result;
}

bool link_is_ending(Link *link) { return __atomic_load_n(&link->is_ending, __ATOMIC_SEQ_CST); }

// The mutex is held.
static void wake(Link *link) {
  if (link->is_asleep) link->is_asleep = false, eventfd_write(link->wake_fd, 1);
}

// The mutex is held.
static void announce(Link *link) {
  if (link->is_gathering || link->finished.first == NULL || link->finished_flag == NULL) return;
  if (!__atomic_exchange_n(link->finished_flag, 1, __ATOMIC_SEQ_CST)) eventfd_write(link->event_fd, 1);
}

void link_gather(Link *link, bool is_gathering) {
  pthread_mutex_lock(&link->mutex);
  link->is_gathering = is_gathering;
  announce(link);
  pthread_mutex_unlock(&link->mutex);
}

void link_finish(Task *task, int64_t result) {
  Link *link = task->link;
  task->result = result;
  pthread_mutex_lock(&link->mutex);
  push(&link->finished, task);
  announce(link);
  if (task->operation > LINK_CLOSE && --link->running == 0 && link->is_ending) wake(link);
  pthread_mutex_unlock(&link->mutex);
}

int link_wait(Link *link, int fd, int events, int timeout_ms) {
  struct pollfd watched[] = {{link->wake_fd, POLLIN, 0}, {fd, events, 0}};
  pthread_mutex_lock(&link->mutex);
  bool has_work = link->is_ending ? link->running == 0 || link->backend->abort : link->waiting.first != NULL;
  link->is_asleep = !has_work;
  pthread_mutex_unlock(&link->mutex);
  poll(watched, 2, has_work ? 0 : timeout_ms);
  pthread_mutex_lock(&link->mutex);
  link->is_asleep = false;
  pthread_mutex_unlock(&link->mutex);
  eventfd_t count;
  if (watched[0].revents) eventfd_read(link->wake_fd, &count);
  return watched[1].revents;
}

static void release(Link *link) {
  if (__atomic_sub_fetch(&link->owners, 1, __ATOMIC_SEQ_CST) > 0) return;
  free_tasks(link->waiting.first);
  free_tasks(link->finished.first);
  for (int index = 0; index < SIZE_CLASSES; index++) free_tasks(link->spare[index]);
  explicit_bzero(link->settings, link->settings_bytes);
  close(link->wake_fd);
  free(link);
}

static bool load(Link *link) {
  static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  const Backend *backend = link->backend;
  void **functions = backend->functions;
  pthread_mutex_lock(&mutex);
  void *library = NULL;
  char names[MESSAGE_BYTES], *rest = names;
  snprintf(names, sizeof names, "%s", backend->library);
  for (char *name; library == NULL && (name = strsep(&rest, " ")) != NULL;) library = dlopen(name, RTLD_NOW);
  bool is_whole = library != NULL;
  for (int index = 0; is_whole && backend->symbols[index] != NULL; index++) {
    if (functions[index] == NULL) functions[index] = dlsym(library, backend->symbols[index]);
    is_whole = functions[index] != NULL;
  }
  if (!is_whole) link_fail(link, 0, dlerror() ?: "");
  pthread_mutex_unlock(&mutex);
  return is_whole;
}

// A write that was given up on may still land. Until it has, no newer link to the image may start.
// Closed links count only in numbers, so that retries cannot pile up instances of a library.
static bool has_predecessor(Link *link) {
  bool found = false;
  int disposing = 0;
  pthread_mutex_lock(&links_mutex);
  for (Link *older = link->next; older != NULL && !found; older = older->next) {
    if (strcmp(link_setting(older, "label"), link_setting(link, "label")) != 0) continue;
    found = __atomic_load_n(&older->is_closed, __ATOMIC_SEQ_CST) ? ++disposing >= MAX_DISPOSING : link_is_ending(older);
  }
  pthread_mutex_unlock(&links_mutex);
  return found;
}

static void unlist(Link *link) {
  pthread_mutex_lock(&links_mutex);
  Link **place = &links;
  while (*place != link) place = &(*place)->next;
  *place = link->next;
  pthread_mutex_unlock(&links_mutex);
}

// The worker sends nothing after a close, and nothing but a close after a failed open.
static Task *take(Link *link) {
  pthread_mutex_lock(&link->mutex);
  Task *task = link->is_ending ? NULL : pop(&link->waiting);
  if (task != NULL && task->operation > LINK_CLOSE) link->running++;
  pthread_mutex_unlock(&link->mutex);
  return task;
}

// Returns the task that asks to close, if that is what ended it.
static Task *serve(Link *link, bool is_open) {
  const Backend *backend = link->backend;
  while (!link_is_ending(link)) {
    for (Task *task; (task = take(link)) != NULL;) {
      if (task->operation == LINK_CLOSE) return task;
      if (is_open) backend->start(link, task);
      else link_finish(task, -ENOTCONN);
    }
    if (!is_open || backend->serve == NULL) link_wait(link, -1, 0, -1);
    else if (!(is_open = backend->serve(link))) backend->abort(link);
  }
  return NULL;
}

static void drain(Link *link) {
  if (link->backend->abort != NULL) return link->backend->abort(link);
  for (;;) {
    pthread_mutex_lock(&link->mutex);
    int running = link->running;
    pthread_mutex_unlock(&link->mutex);
    if (running == 0) return;
    link_wait(link, -1, 0, -1);
  }
}

static void *run(void *argument) {
  Link *link = argument;
  Task *opening, *closing = NULL;
  while ((opening = take(link)) == NULL && !link_is_ending(link)) link_wait(link, -1, 0, -1);
  while (!link_is_ending(link) && has_predecessor(link)) link_wait(link, -1, 0, PREDECESSOR_POLL_MS);
  bool is_loaded = !link_is_ending(link) && load(link);
  int64_t size = is_loaded ? link->backend->open(link) : -ELIBACC;
  if (opening != NULL) link_finish(opening, size);
  closing = serve(link, size >= 0);
  if (is_loaded) {
    if (closing == NULL) drain(link);
    link->backend->close(link);
  }
  __atomic_store_n(&link->is_closed, true, __ATOMIC_SEQ_CST);
  if (closing != NULL) link_finish(closing, 0);
  if (is_loaded && link->backend->dispose != NULL) link->backend->dispose(link);
  unlist(link);
  release(link);
  return NULL;
}

// Never waits for the library.
static void let_go(void *argument) {
  Link *link = argument;
  pthread_mutex_lock(&link->mutex);
  link->finished_flag = NULL;
  __atomic_store_n(&link->is_ending, true, __ATOMIC_SEQ_CST);
  wake(link);
  pthread_mutex_unlock(&link->mutex);
  release(link);
}

// The library's threads inherit the blocked signals.
static int start_thread(Link *link) {
  pthread_t thread;
  sigset_t all, previous;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &previous);
  int error = pthread_create(&thread, NULL, run, link);
  pthread_sigmask(SIG_SETMASK, &previous, NULL);
  return error ?: pthread_detach(thread);
}

FUNCTION(linkCreate) {
  ARGUMENTS(4);
  size_t settings_bytes = 0;
  void *settings = to_bytes(env, argv[1], &settings_bytes);
  Link *link = malloc(sizeof *link + settings_bytes);
  if (link == NULL) return number(env, -ENOMEM);
  *link = (Link){.backend = backends[INTEGER(0)], .settings_bytes = settings_bytes, .owners = 2};
  link->settings = memcpy(link + 1, settings, settings_bytes);
  link->event_fd = INTEGER(2);
  link->finished_flag = BYTES(3);
  link->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
  pthread_mutex_init(&link->mutex, NULL);
  int error = link->wake_fd < 0 ? errno : 0;
  pthread_mutex_lock(&links_mutex);
  link->next = links;
  if (error == 0 && (error = start_thread(link)) == 0) links = link;
  pthread_mutex_unlock(&links_mutex);
  if (error != 0) return link->owners = 1, release(link), number(env, -error);
  napi_add_env_cleanup_hook(env, let_go, link);
  return number(env, (uintptr_t)link);
}

// Tasks are kept for reuse, because fresh memory costs a fault for every page.
static Task *new_task(Link *link, int64_t data_bytes) {
  int size_class = SMALLEST_CLASS;
  while ((1LL << size_class) < data_bytes) size_class++;
  Task *task = link->spare[size_class];
  if (task != NULL) link->spare[size_class] = task->next, link->spare_bytes -= 1LL << size_class;
  else if ((task = malloc(sizeof *task + (1LL << size_class))) == NULL) return NULL;
  *task = (Task){.link = link, .data = task + 1, .size_class = size_class};
  return task;
}

static void recycle(Link *link, Task *task) {
  if (link->spare_bytes >= MAX_SPARE_BYTES) return free(task);
  link->spare_bytes += 1LL << task->size_class;
  task->next = link->spare[task->size_class];
  link->spare[task->size_class] = task;
}

FUNCTION(linkSubmit) {
  ARGUMENTS(7);
  Link *link = POINTER(0);
  int64_t length = INTEGER(4);
  void *memory = POINTER(5);
  Task *task = new_task(link, memory == NULL ? 0 : length);
  if (task == NULL) return number(env, -ENOMEM);
  task->token = INTEGER(1), task->operation = INTEGER(2), task->offset = INTEGER(3), task->length = length;
  if (task->operation == LINK_READ) task->destination = memory;
  else if (memory != NULL) memcpy(task->data, memory, length);
  if (link->backend == &iscsi_backend) memcpy(task->command, BYTES(6), COMMAND_BYTES);
  pthread_mutex_lock(&link->mutex);
  push(&link->waiting, task);
  pthread_mutex_unlock(&link->mutex);
  return number(env, 0);
}

FUNCTION(linkWake) {
  ARGUMENTS(1);
  Link *link = POINTER(0);
  pthread_mutex_lock(&link->mutex);
  bool was_asleep = link->is_asleep;
  link->is_asleep = false;
  pthread_mutex_unlock(&link->mutex);
  if (was_asleep) eventfd_write(link->wake_fd, 1);
  return NULL;
}

FUNCTION(linkReap) {
  ARGUMENTS(2);
  Link *link = POINTER(0);
  size_t capacity = 0, used = 0;
  double *pairs = to_bytes(env, argv[1], &capacity);
  Tasks reaped = {0};
  pthread_mutex_lock(&link->mutex);
  for (size_t count = 0; count < capacity / 2 && link->finished.first != NULL; count++)
    push(&reaped, pop(&link->finished));
  __atomic_store_n(link->finished_flag, link->finished.first != NULL, __ATOMIC_SEQ_CST);
  pthread_mutex_unlock(&link->mutex);
  for (Task *task; (task = pop(&reaped)) != NULL; recycle(link, task)) {
    if (task->destination != NULL && task->result > 0 && task->result <= task->length)
      memcpy(task->destination, task->data, task->result);
    pairs[used++] = task->token;
    pairs[used++] = task->result;
  }
  return number(env, used / 2);
}

FUNCTION(linkMessage) {
  ARGUMENTS(1);
  napi_value text = NULL;
  napi_create_string_latin1(env, ((Link *)POINTER(0))->message, NAPI_AUTO_LENGTH, &text);
  return text;
}

FUNCTION(linkLetGo) {
  ARGUMENTS(1);
  napi_remove_env_cleanup_hook(env, let_go, POINTER(0));
  let_go(POINTER(0));
  return NULL;
}

void export_link(napi_env env, napi_value exports) {
  EXPORT(linkCreate);
  EXPORT(linkSubmit);
  EXPORT(linkWake);
  EXPORT(linkReap);
  EXPORT(linkMessage);
  EXPORT(linkLetGo);
}
