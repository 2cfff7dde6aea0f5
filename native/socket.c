// Stream sockets as bare descriptors, which any thread may use. Node's own sockets stay with one thread.
#include "addon.h"
#include <arpa/inet.h>
#include <netdb.h>
#include <stddef.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

typedef union {
  struct sockaddr any;
  struct sockaddr_un local;
  struct sockaddr_in inet; // The port has the same place in an IPv6 address.
  struct sockaddr_storage storage;
} Address;

// `text` is a path or a numeric host. Returns the address's length, or a negative errno.
static int parse_address(napi_env env, int family, napi_value text, int port, Address *address) {
  char name[256] = "";
  size_t length = 0;
  napi_get_value_string_utf8(env, text, name, sizeof name, &length);
  memset(address, 0, sizeof *address);
  if (family == AF_UNIX) {
    if (length >= sizeof address->local.sun_path) return -ENAMETOOLONG;
    address->local.sun_family = AF_UNIX;
    memcpy(address->local.sun_path, name, length);
    return offsetof(struct sockaddr_un, sun_path) + length + 1;
  }
  struct addrinfo hints = {.ai_family = family, .ai_flags = AI_NUMERICHOST}, *found;
  if (getaddrinfo(name, NULL, &hints, &found) != 0) return -EINVAL;
  length = found->ai_addrlen;
  memcpy(address, found->ai_addr, length);
  freeaddrinfo(found);
  address->inet.sin_port = htons(port);
  return length;
}

FUNCTION(socketOpen) {
  ARGUMENTS(1);
  return outcome(env, socket(INTEGER(0), SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
}

FUNCTION(socketListen) {
  ARGUMENTS(5);
  Address address;
  int fd = INTEGER(0), length = parse_address(env, INTEGER(1), argv[2], INTEGER(3), &address);
  if (length < 0) return number(env, length);
  return outcome(env, bind(fd, &address.any, length) < 0 ? -1 : listen(fd, INTEGER(4)));
}

FUNCTION(socketConnect) {
  ARGUMENTS(4);
  Address address;
  int length = parse_address(env, INTEGER(1), argv[2], INTEGER(3), &address);
  return length < 0 ? number(env, length) : outcome(env, connect(INTEGER(0), &address.any, length));
}

FUNCTION(socketAccept) {
  ARGUMENTS(1);
  return outcome(env, accept4(INTEGER(0), NULL, NULL, SOCK_CLOEXEC));
}

FUNCTION(socketHost) {
  ARGUMENTS(1);
  Address address;
  socklen_t length = sizeof address;
  char host[NI_MAXHOST] = "";
  if (getsockname(INTEGER(0), &address.any, &length) == 0 && address.any.sa_family != AF_UNIX) {
    getnameinfo(&address.any, length, host, sizeof host, NULL, 0, NI_NUMERICHOST);
  }
  napi_value result = NULL;
  napi_create_string_utf8(env, host, NAPI_AUTO_LENGTH, &result);
  return result;
}

FUNCTION(socketGetOption) {
  ARGUMENTS(3);
  int value;
  socklen_t length = sizeof value;
  return outcome(env, getsockopt(INTEGER(0), INTEGER(1), INTEGER(2), &value, &length) < 0 ? -1 : value);
}

FUNCTION(socketSetOption) {
  ARGUMENTS(4);
  int value = INTEGER(3);
  return outcome(env, setsockopt(INTEGER(0), INTEGER(1), INTEGER(2), &value, sizeof value));
}

FUNCTION(socketReceive) {
  ARGUMENTS(3);
  return outcome(env, recv(INTEGER(0), POINTER(1), INTEGER(2), MSG_DONTWAIT));
}

FUNCTION(socketSend) {
  ARGUMENTS(2);
  return outcome(env, sendmsg(INTEGER(0), POINTER(1), MSG_DONTWAIT | MSG_NOSIGNAL));
}

enum { MAX_PASSED_FDS = 8 };

typedef union {
  struct cmsghdr header;
  char space[CMSG_SPACE(MAX_PASSED_FDS * sizeof(int))];
} Ancillary;

FUNCTION(socketReceiveWithFds) {
  ARGUMENTS(3);
  Ancillary ancillary;
  struct iovec vector;
  vector.iov_base = to_bytes(env, argv[1], &vector.iov_len);
  struct msghdr message = {.msg_iov = &vector, .msg_iovlen = 1, .msg_control = &ancillary, .msg_controllen = sizeof ancillary};
  ssize_t count = recvmsg(INTEGER(0), &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  napi_value result = outcome(env, count);
  int *fds = BYTES(2);
  memset(fds, -1, MAX_PASSED_FDS * sizeof(int));
  struct cmsghdr *header = count < 0 ? NULL : CMSG_FIRSTHDR(&message);
  if (header != NULL && header->cmsg_level == SOL_SOCKET && header->cmsg_type == SCM_RIGHTS) {
    memcpy(fds, CMSG_DATA(header), header->cmsg_len - CMSG_LEN(0));
  }
  return result;
}

FUNCTION(socketSendWithFds) {
  ARGUMENTS(3);
  Ancillary ancillary = {0};
  struct iovec vector;
  vector.iov_base = to_bytes(env, argv[1], &vector.iov_len);
  struct msghdr message = {.msg_iov = &vector, .msg_iovlen = 1};
  size_t count = 0;
  int *fds = to_bytes(env, argv[2], &count);
  if (count > MAX_PASSED_FDS) return number(env, -EINVAL);
  if (count > 0) {
    ancillary.header.cmsg_len = CMSG_LEN(count * sizeof(int));
    ancillary.header.cmsg_level = SOL_SOCKET;
    ancillary.header.cmsg_type = SCM_RIGHTS;
    memcpy(CMSG_DATA(&ancillary.header), fds, count * sizeof(int));
    message.msg_control = &ancillary;
    message.msg_controllen = CMSG_SPACE(count * sizeof(int));
  }
  return outcome(env, sendmsg(INTEGER(0), &message, MSG_DONTWAIT | MSG_NOSIGNAL));
}

FUNCTION(socketShutdown) {
  ARGUMENTS(1);
  return outcome(env, shutdown(INTEGER(0), SHUT_RDWR));
}

void export_socket(napi_env env, napi_value exports) {
  EXPORT(socketOpen);
  EXPORT(socketListen);
  EXPORT(socketConnect);
  EXPORT(socketAccept);
  EXPORT(socketHost);
  EXPORT(socketGetOption);
  EXPORT(socketSetOption);
  EXPORT(socketReceive);
  EXPORT(socketSend);
  EXPORT(socketReceiveWithFds);
  EXPORT(socketSendWithFds);
  EXPORT(socketShutdown);
}
