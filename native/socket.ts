import { native, type Outcome } from './index.js';

export const Family = { unix: 1, ipv4: 2, ipv6: 10 } as const;

/** Each is a level and a name. */
export const SocketOption = {
  reuseAddress: [1, 2],
  type: [1, 3],
  sendBuffer: [1, 7],
  keepAlive: [1, 9],
  isListening: [1, 30],
  family: [1, 39],
  noDelay: [6, 1],
  keepAliveIdleSeconds: [6, 4],
  keepAliveIntervalSeconds: [6, 5],
  ipv6Only: [41, 26],
} as const;

export const SOCKET_TYPE_STREAM = 1;

/** In one message. The kernel closes any others. */
export const MAX_PASSED_FDS = 8;

/** The addon's calls on stream sockets. `name` is a path or a numeric host. */
interface NativeSockets {
  /** The new socket does not block. */
  socketOpen(family: number): Outcome;
  socketListen(fd: number, family: number, name: string, port: number, backlog: number): Outcome;
  socketConnect(fd: number, family: number, name: string, port: number): Outcome;
  socketAccept(fd: number): Outcome;
  /** The numeric host that a socket is bound to, or nothing for a unix socket. */
  socketHost(fd: number): string;
  socketGetOption(fd: number, level: number, name: number): Outcome;
  socketSetOption(fd: number, level: number, name: number, value: number): Outcome;
  /** Never waits. */
  socketReceive(fd: number, address: number, length: number): Outcome;
  /** Takes the address of a `struct msghdr`, and never waits. */
  socketSend(fd: number, message: number): Outcome;
  /** Never waits. `fds` has `MAX_PASSED_FDS` places, which get the descriptors that came along, and then -1. */
  socketReceiveWithFds(fd: number, bytes: Uint8Array, fds: Int32Array): Outcome;
  /** Never waits. The descriptors go with the first byte. */
  socketSendWithFds(fd: number, bytes: Uint8Array, fds: Int32Array): Outcome;
  /** Ends both directions, and with them every operation that waits. */
  socketShutdown(fd: number): Outcome;
}

export const sockets = native as unknown as NativeSockets;
