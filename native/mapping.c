// Memory that another process shares. That process can take the pages away, and touching them then raises SIGBUS.
// A signal handler belongs to the whole process, so this file, unlike the others, has global state.
#include "addon.h"
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/vfs.h>

enum { MAX_MAPPINGS = 32768, HUGETLBFS = 0x958458f6 };
// Half of the smallest common address space stays free for the daemon's own use.
static const size_t MAX_MAPPED_BYTES = (size_t)1 << 46;

// mapping.ts knows this layout.
typedef struct {
  _Atomic uintptr_t start; // 0 while the slot is free.
  size_t length;
  uint32_t page_bytes;
  _Atomic uint32_t damaged;
} Slot;

static Slot slots[MAX_MAPPINGS];
static _Atomic uint32_t fault_count;
static size_t mapped_bytes;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static struct sigaction previous_action;

static int cover(uintptr_t start, size_t length) {
  int flags = MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
  return mmap((void *)start, length, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED;
}

// Puts zeroes in the place of a lost page, so that the access can finish, and leaves word of it.
static void on_bus_error(int signal_number, siginfo_t *details, void *context) {
  int saved_errno = errno;
  uintptr_t address = (uintptr_t)details->si_addr;
  for (Slot *slot = slots; details->si_code > 0 && slot < slots + MAX_MAPPINGS; slot++) {
    uintptr_t start = slot->start;
    if (start == 0 || address - start >= slot->length || start != slot->start) continue;
    slot->damaged = 1;
    fault_count++;
    if (!cover(address - address % slot->page_bytes, slot->page_bytes) && !cover(start, slot->length)) break;
    errno = saved_errno;
    return;
  }
  sigaction(SIGBUS, &previous_action, NULL);
  raise(SIGBUS);
}

static void install_handler(void) {
  struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO | SA_RESTART};
  sigaction(SIGBUS, &action, &previous_action);
}

// The caller holds the lock.
static int64_t map_into_slot(int fd, off_t offset, size_t length, size_t page_bytes, int protection) {
  Slot *slot = slots;
  while (slot < slots + MAX_MAPPINGS && slot->start != 0) slot++;
  if (slot == slots + MAX_MAPPINGS || length > MAX_MAPPED_BYTES - mapped_bytes) return -ENOMEM;
  void *start = mmap(NULL, length, protection, MAP_SHARED | MAP_NORESERVE, fd, offset);
  if (start == MAP_FAILED) return -errno;
  madvise(start, length, MADV_DONTDUMP);
  madvise(start, length, MADV_DONTFORK);
  mapped_bytes += length;
  slot->length = length;
  slot->page_bytes = page_bytes;
  slot->damaged = 0;
  slot->start = (uintptr_t)start;
  return (uintptr_t)slot;
}

FUNCTION(mappingOpen) {
  ARGUMENTS(4);
  int fd = INTEGER(0);
  struct statfs system;
  size_t page = fstatfs(fd, &system) == 0 && (uint32_t)system.f_type == HUGETLBFS ? system.f_bsize : sysconf(_SC_PAGESIZE);
  size_t skip = INTEGER(1) % page, length = (skip + INTEGER(2) + page - 1) / page * page;
  pthread_once(&once, install_handler);
  pthread_mutex_lock(&lock);
  int64_t result = map_into_slot(fd, INTEGER(1) - skip, length, page, INTEGER(3) ? PROT_READ | PROT_WRITE : PROT_READ);
  pthread_mutex_unlock(&lock);
  return number(env, result);
}

FUNCTION(mappingClose) {
  ARGUMENTS(1);
  Slot *slot = POINTER(0);
  pthread_mutex_lock(&lock);
  munmap((void *)atomic_exchange(&slot->start, 0), slot->length);
  mapped_bytes -= slot->length;
  pthread_mutex_unlock(&lock);
  return NULL;
}

FUNCTION(mappingFaultCounter) {
  return number(env, (uintptr_t)&fault_count);
}

FUNCTION(createMemoryFd) {
  return outcome(env, memfd_create("block-engine", MFD_CLOEXEC | MFD_ALLOW_SEALING));
}

void export_mapping(napi_env env, napi_value exports) {
  EXPORT(mappingOpen);
  EXPORT(mappingClose);
  EXPORT(mappingFaultCounter);
  EXPORT(createMemoryFd);
}
