// System calls that Node does not offer, or offers only with a Buffer and an exception for each call.
#include "addon.h"
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sched.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>

// One byte more than the kernel takes, so that a longer string fails there and is not cut short here.
#define STRING(name, index) \
  char name[PATH_MAX + 8] = ""; \
  napi_get_value_string_utf8(env, argv[index], name, sizeof name, NULL)

FUNCTION(createEventFd) {
  return outcome(env, eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
}

FUNCTION(signalEventFd) {
  ARGUMENTS(1);
  return outcome(env, eventfd_write(INTEGER(0), 1));
}

FUNCTION(clearEventFd) {
  ARGUMENTS(1);
  eventfd_t count;
  return outcome(env, eventfd_read(INTEGER(0), &count));
}

FUNCTION(readVector) {
  ARGUMENTS(3);
  return outcome(env, readv(INTEGER(0), POINTER(1), INTEGER(2)));
}

FUNCTION(writeVector) {
  ARGUMENTS(3);
  return outcome(env, writev(INTEGER(0), POINTER(1), INTEGER(2)));
}

FUNCTION(readCached) {
  ARGUMENTS(4);
  struct iovec vector = {POINTER(1), INTEGER(2)};
  return outcome(env, preadv2(INTEGER(0), &vector, 1, INTEGER(3), RWF_NOWAIT));
}

FUNCTION(writeAt) {
  ARGUMENTS(4);
  return outcome(env, pwrite(INTEGER(0), POINTER(1), INTEGER(2), INTEGER(3)));
}

FUNCTION(writeOnCpu) {
  ARGUMENTS(3);
  size_t length;
  void *bytes = to_bytes(env, argv[1], &length);
  cpu_set_t before, only;
  CPU_ZERO(&only);
  CPU_SET(INTEGER(2), &only);
  if (sched_getaffinity(0, sizeof before, &before) < 0 || sched_setaffinity(0, sizeof only, &only) < 0)
    return outcome(env, -1);
  napi_value result = outcome(env, write(INTEGER(0), bytes, length));
  sched_setaffinity(0, sizeof before, &before);
  return result;
}

FUNCTION(control) {
  ARGUMENTS(3);
  return outcome(env, syscall(SYS_ioctl, INTEGER(0), INTEGER(1), BYTES(2)));
}

FUNCTION(cachedStatx) {
  ARGUMENTS(3);
  const int dont_sync = 0x4000;
  return outcome(env, syscall(SYS_statx, INTEGER(0), "", AT_EMPTY_PATH | dont_sync, INTEGER(1), BYTES(2)));
}

FUNCTION(duplicate) {
  ARGUMENTS(1);
  return outcome(env, fcntl(INTEGER(0), F_DUPFD_CLOEXEC, 3));
}

FUNCTION(setNonBlocking) {
  ARGUMENTS(2);
  int fd = INTEGER(0), flags = fcntl(fd, F_GETFL);
  if (flags < 0) return outcome(env, flags);
  return outcome(env, fcntl(fd, F_SETFL, INTEGER(1) ? flags | O_NONBLOCK : flags & ~O_NONBLOCK));
}

FUNCTION(lockRange) {
  ARGUMENTS(4);
  char type[8] = "";
  napi_get_value_string_utf8(env, argv[1], type, sizeof type, NULL);
  struct flock lock = {.l_whence = SEEK_SET, .l_start = INTEGER(2), .l_len = INTEGER(3)};
  lock.l_type = type[0] == 'r' ? F_RDLCK : type[0] == 'w' ? F_WRLCK : F_UNLCK;
  return outcome(env, fcntl(INTEGER(0), F_OFD_SETLK, &lock));
}

FUNCTION(lockHolder) {
  ARGUMENTS(3);
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = INTEGER(1), .l_len = INTEGER(2)};
  if (fcntl(INTEGER(0), F_OFD_GETLK, &lock) < 0) return outcome(env, -1);
  return number(env, lock.l_type != F_UNLCK);
}

FUNCTION(mountFileSystem) {
  ARGUMENTS(5);
  STRING(source, 0);
  STRING(target, 1);
  STRING(type, 2);
  STRING(options, 4);
  return outcome(env, mount(source, target, type, INTEGER(3), options));
}

FUNCTION(unmountFileSystem) {
  ARGUMENTS(2);
  STRING(target, 0);
  return outcome(env, umount2(target, INTEGER(1)));
}

FUNCTION(socketPair) {
  ARGUMENTS(1);
  return outcome(env, socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, BYTES(0)));
}

FUNCTION(receiveFd) {
  ARGUMENTS(1);
  int fd;
  char byte;
  union {
    struct cmsghdr header;
    char space[CMSG_SPACE(sizeof fd)];
  } ancillary;
  struct iovec vector = {&byte, 1};
  struct msghdr message = {.msg_iov = &vector, .msg_iovlen = 1, .msg_control = &ancillary, .msg_controllen = sizeof ancillary};
  if (recvmsg(INTEGER(0), &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0) return outcome(env, -1);
  struct cmsghdr *header = CMSG_FIRSTHDR(&message);
  if (header == NULL || header->cmsg_type != SCM_RIGHTS) return number(env, -ENOMSG);
  memcpy(&fd, CMSG_DATA(header), sizeof fd);
  return number(env, fd);
}

FUNCTION(isOwnThread) {
  ARGUMENTS(1);
  return number(env, syscall(SYS_tgkill, getpid(), INTEGER(0), 0) == 0);
}

void export_system(napi_env env, napi_value exports) {
  EXPORT(createEventFd);
  EXPORT(signalEventFd);
  EXPORT(clearEventFd);
  EXPORT(readVector);
  EXPORT(writeVector);
  EXPORT(readCached);
  EXPORT(writeAt);
  EXPORT(writeOnCpu);
  EXPORT(control);
  EXPORT(cachedStatx);
  EXPORT(duplicate);
  EXPORT(setNonBlocking);
  EXPORT(lockRange);
  EXPORT(lockHolder);
  EXPORT(mountFileSystem);
  EXPORT(unmountFileSystem);
  EXPORT(socketPair);
  EXPORT(receiveFd);
  EXPORT(isOwnThread);
}
