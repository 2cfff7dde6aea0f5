// The service manager's notification socket. Node has no unix datagram sockets.
#include "addon.h"
#include <stddef.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>

FUNCTION(sendDatagram) {
  ARGUMENTS(3);
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  size_t name_length = 0, length = 0;
  const char *name = to_bytes(env, argv[0], &name_length), *message = to_bytes(env, argv[1], &length);
  if (name_length == 0) return number(env, -EINVAL);
  if (name_length > sizeof address.sun_path) return number(env, -ENAMETOOLONG);
  memcpy(address.sun_path, name, name_length);
  // Every byte of an abstract name counts, so the length takes in no terminator.
  socklen_t address_length = offsetof(struct sockaddr_un, sun_path) + name_length;

  int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return number(env, -errno);
  struct timeval timeout = {.tv_sec = INTEGER(2)};
  ssize_t count = setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);
  if (count == 0) {
    count = TEMP_FAILURE_RETRY(sendto(fd, message, length, MSG_NOSIGNAL, (struct sockaddr *)&address, address_length));
  }
  napi_value result = outcome(env, count);
  close(fd);
  return result;
}

void export_notify(napi_env env, napi_value exports) {
  EXPORT(sendDatagram);
}
