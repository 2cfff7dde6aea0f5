// Threads for system calls that block. libuv's pool cannot do this job: it is shared with the program that
// embeds the engine, whose own reads of a mount point would fill it and leave no thread to serve them.
#include "addon.h"
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <time.h>

enum { MAX_THREADS = 32, IDLE_SECONDS = 10, STACK_BYTES = 256 * 1024 };

// Keep in step with PoolCall in index.ts.
enum { READ, WRITE, DATA_SYNC, ALLOCATE, TRUNCATE, SEEK, ALLOCATED_BYTES, CONTROL, OPEN, CLOSE, MODE, FILE_SYSTEM };
// Added to a call that may be waiting for the very thread that made it. That thread can end without it: the call works
// on a copy of its buffer, and runs on as an orphan.
enum { DETACHABLE = 256, COPY_ALIGNMENT = 4096 };

typedef struct Job {
  struct Job *next;
  int64_t token, call, fd, a, b, c, result;
  bool is_detachable;
} Job;

// Of all pools. They are linked by `next`.
static Job *orphans;
static pthread_mutex_t orphans_mutex = PTHREAD_MUTEX_INITIALIZER;

typedef struct {
  Job *first, **end;
  int length;
} Queue;

typedef struct {
  pthread_mutex_t mutex;
  pthread_cond_t has_work, thread_left;
  Queue waiting, finished;
  Job *detachable; // Those that are running.
  int threads, idle_threads, detachable_count, event_fd;
  int32_t *finished_flag;
  bool closing, is_abandoned;
} Pool;

static void push(Queue *queue, Job *job) {
  job->next = NULL;
  *(queue->length++ == 0 ? &queue->first : queue->end) = job;
  queue->end = &job->next;
}

static Job *pop(Queue *queue) {
  Job *job = queue->first;
  if (job != NULL) queue->first = job->next, queue->length--;
  return job;
}

static int64_t perform(const Job *job) {
  struct stat status;
  struct statfs file_system;
  switch (job->call) {
    case READ: return pread(job->fd, (void *)job->a, job->b, job->c);
    case WRITE: return pwrite(job->fd, (void *)job->a, job->b, job->c);
    case DATA_SYNC: return fdatasync(job->fd);
    case ALLOCATE: return fallocate(job->fd, job->a, job->b, job->c);
    case TRUNCATE: return ftruncate(job->fd, job->a);
    case SEEK: return lseek(job->fd, job->a, job->b);
    case ALLOCATED_BYTES: return fstat(job->fd, &status) < 0 ? -1 : status.st_blocks * 512;
    case CONTROL: return syscall(SYS_ioctl, job->fd, job->a, job->b);
    case OPEN: return open((char *)job->a, job->c | O_CLOEXEC);
    // It must not be repeated: the descriptor is gone.
    case CLOSE: return close(job->fd) < 0 && errno != EINTR ? -1 : 0;
    case MODE: return fstat(job->fd, &status) < 0 ? -1 : (int64_t)status.st_mode;
    case FILE_SYSTEM: return fstatfs(job->fd, &file_system) < 0 ? -1 : (int64_t)(uint32_t)file_system.f_type;
    default: return errno = ENOSYS, -1;
  }
}

// The mutex is held before and after, but not during the call.
static void run(Pool *pool, Job *job) {
  pthread_mutex_unlock(&pool->mutex);
  do job->result = perform(job);
  while (job->result < 0 && errno == EINTR);
  if (job->result < 0) job->result = -errno;
  pthread_mutex_lock(&pool->mutex);
}

static void unlink_job(Job **list, const Job *job) {
  while (*list != job) list = &(*list)->next;
  *list = job->next;
}

// Like `run`. Returns false, having freed the job, if the pool's owner has ended meanwhile.
static bool run_detachable(Pool *pool, Job *job) {
  void *buffer = (void *)job->a, *copy = NULL;
  if (job->call == READ || job->call == WRITE || job->call == OPEN) {
    if (posix_memalign(&copy, COPY_ALIGNMENT, job->b) != 0) return job->result = -ENOMEM, true;
    if (job->call != READ) memcpy(copy, buffer, job->b);
    job->a = (intptr_t)copy;
  }
  job->next = pool->detachable;
  pool->detachable = job;
  pool->detachable_count++;
  run(pool, job);
  if (pool->is_abandoned) {
    if (job->call == OPEN && job->result >= 0) close(job->result);
    pthread_mutex_lock(&orphans_mutex);
    unlink_job(&orphans, job);
    pthread_mutex_unlock(&orphans_mutex);
    free(job);
  } else {
    unlink_job(&pool->detachable, job);
    pool->detachable_count--;
    if (job->call == READ && job->result > 0) memcpy(buffer, copy, job->result);
  }
  free(copy);
  return !pool->is_abandoned;
}

// Returns NULL when the thread should leave. The mutex is held.
static Job *await_job(Pool *pool) {
  struct timespec deadline;
  clock_gettime(CLOCK_REALTIME, &deadline);
  deadline.tv_sec += IDLE_SECONDS;
  pool->idle_threads++;
  while (!pool->closing && pool->waiting.length == 0) {
    if (pthread_cond_timedwait(&pool->has_work, &pool->mutex, &deadline) == ETIMEDOUT) break;
  }
  pool->idle_threads--;
  return pool->closing ? NULL : pop(&pool->waiting);
}

static void *work(void *argument) {
  Pool *pool = argument;
  pthread_mutex_lock(&pool->mutex);
  for (Job *job; (job = await_job(pool)) != NULL;) {
    if (!job->is_detachable) run(pool, job);
    else if (!run_detachable(pool, job)) break;
    push(&pool->finished, job);
    if (!__atomic_exchange_n(pool->finished_flag, 1, __ATOMIC_SEQ_CST)) eventfd_write(pool->event_fd, 1);
  }
  bool is_last = --pool->threads == 0 && pool->is_abandoned;
  pthread_cond_signal(&pool->thread_left);
  pthread_mutex_unlock(&pool->mutex);
  if (is_last) free(pool);
  return NULL;
}

static int start_thread(Pool *pool) {
  pthread_t thread;
  pthread_attr_t attributes;
  sigset_t all, previous;
  pthread_attr_init(&attributes);
  pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
  pthread_attr_setstacksize(&attributes, STACK_BYTES);
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &previous);
  int error = pthread_create(&thread, &attributes, work, pool);
  pthread_sigmask(SIG_SETMASK, &previous, NULL);
  pthread_attr_destroy(&attributes);
  if (error == 0) pool->threads++;
  return error;
}

// Waits for running calls, since they use buffers that are about to be freed. Detachable ones become orphans.
static void close_pool(void *argument) {
  Pool *pool = argument;
  pthread_mutex_lock(&pool->mutex);
  pool->closing = true;
  pthread_cond_broadcast(&pool->has_work);
  while (pool->threads > pool->detachable_count) pthread_cond_wait(&pool->thread_left, &pool->mutex);
  for (Job *job; (job = pop(&pool->waiting)) != NULL || (job = pop(&pool->finished)) != NULL;) free(job);
  pthread_mutex_lock(&orphans_mutex);
  for (Job *job; (job = pool->detachable) != NULL; orphans = job) pool->detachable = job->next, job->next = orphans;
  pthread_mutex_unlock(&orphans_mutex);
  bool is_abandoned = pool->is_abandoned = pool->threads > 0;
  pthread_mutex_unlock(&pool->mutex);
  if (!is_abandoned) free(pool);
}

FUNCTION(poolOpen) {
  ARGUMENTS(2);
  Pool *pool = calloc(1, sizeof *pool);
  if (pool == NULL) return number(env, -ENOMEM);
  pthread_mutex_init(&pool->mutex, NULL);
  pthread_cond_init(&pool->has_work, NULL);
  pthread_cond_init(&pool->thread_left, NULL);
  pool->event_fd = INTEGER(0);
  pool->finished_flag = BYTES(1);
  napi_add_env_cleanup_hook(env, close_pool, pool);
  return number(env, (uintptr_t)pool);
}

FUNCTION(poolSubmit) {
  ARGUMENTS(7);
  Pool *pool = POINTER(0);
  Job *job = malloc(sizeof *job);
  if (job == NULL) return number(env, -ENOMEM);
  int64_t call = INTEGER(2);
  *job = (Job){NULL, INTEGER(1), call & ~DETACHABLE, INTEGER(3), INTEGER(4), INTEGER(5), INTEGER(6), 0, call & DETACHABLE};
  pthread_mutex_lock(&pool->mutex);
  if (pool->waiting.length >= pool->idle_threads && pool->threads < MAX_THREADS) start_thread(pool);
  bool accepted = pool->threads > 0;
  if (accepted) push(&pool->waiting, job);
  else free(job);
  pthread_mutex_unlock(&pool->mutex);
  pthread_cond_signal(&pool->has_work);
  return number(env, accepted ? 0 : -ENOMEM);
}

FUNCTION(poolReap) {
  ARGUMENTS(2);
  Pool *pool = POINTER(0);
  size_t capacity = 0, used = 0;
  double *pairs = to_bytes(env, argv[1], &capacity);
  pthread_mutex_lock(&pool->mutex);
  for (Job *job; used + 2 <= capacity && (job = pop(&pool->finished)) != NULL; free(job)) {
    pairs[used++] = job->token;
    pairs[used++] = job->result;
  }
  __atomic_store_n(pool->finished_flag, pool->finished.length > 0, __ATOMIC_SEQ_CST);
  pthread_mutex_unlock(&pool->mutex);
  return number(env, used / 2);
}

FUNCTION(poolClose) {
  ARGUMENTS(1);
  napi_remove_env_cleanup_hook(env, close_pool, POINTER(0));
  close_pool(POINTER(0));
  return NULL;
}

FUNCTION(poolCountOrphans) {
  ARGUMENTS(1);
  int fd = INTEGER(0), count = 0;
  pthread_mutex_lock(&orphans_mutex);
  for (const Job *job = orphans; job != NULL; job = job->next) count += job->fd == fd && job->call != CLOSE;
  pthread_mutex_unlock(&orphans_mutex);
  return number(env, count);
}

void export_pool(napi_env env, napi_value exports) {
  EXPORT(poolOpen);
  EXPORT(poolSubmit);
  EXPORT(poolReap);
  EXPORT(poolClose);
  EXPORT(poolCountOrphans);
}
