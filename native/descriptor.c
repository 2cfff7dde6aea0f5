// Descriptors that another process passes in.
#include "addon.h"
#include <fcntl.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/uio.h>

FUNCTION(receiveBytes) {
  ARGUMENTS(3);
  int *passed = BYTES(2);
  union {
    struct cmsghdr header;
    char space[CMSG_SPACE(sizeof(int))];
  } ancillary;
  struct iovec vector;
  vector.iov_base = to_bytes(env, argv[1], &vector.iov_len);
  // Room for exactly one descriptor, without the padding: the kernel closes any others.
  struct msghdr message = {.msg_iov = &vector, .msg_iovlen = 1, .msg_control = &ancillary, .msg_controllen = CMSG_LEN(sizeof(int))};
  ssize_t count = recvmsg(INTEGER(0), &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  struct cmsghdr *header = count < 0 ? NULL : CMSG_FIRSTHDR(&message);
  *passed = -1;
  if (header != NULL && header->cmsg_level == SOL_SOCKET && header->cmsg_type == SCM_RIGHTS) {
    memcpy(passed, CMSG_DATA(header), sizeof(int));
  }
  return outcome(env, count);
}

FUNCTION(statusFlags) {
  ARGUMENTS(1);
  return outcome(env, fcntl(INTEGER(0), F_GETFL));
}

FUNCTION(setStatusFlags) {
  ARGUMENTS(2);
  return outcome(env, fcntl(INTEGER(0), F_SETFL, (int)INTEGER(1)));
}

// The other process can take O_NONBLOCK away at any time, so this does not rely on it.
FUNCTION(clearPassedEventFd) {
  ARGUMENTS(1);
  uint64_t count;
  struct iovec vector = {.iov_base = &count, .iov_len = sizeof count};
  ssize_t result = preadv2(INTEGER(0), &vector, 1, -1, RWF_NOWAIT);
  if (result < 0 && errno == EOPNOTSUPP) result = readv(INTEGER(0), &vector, 1);
  return outcome(env, result);
}

void export_descriptor(napi_env env, napi_value exports) {
  EXPORT(receiveBytes);
  EXPORT(statusFlags);
  EXPORT(setStatusFlags);
  EXPORT(clearPassedEventFd);
}
