import { lookup } from 'node:dns/promises';
import { closeSync } from 'node:fs';
import { BlockList, isIP } from 'node:net';
import { constants } from 'node:os';
import { EngineError } from '../../config/errors.js';
import type { SocketAddress } from '../../config/schemas/socket.js';
import { check, native } from '../../native/index.js';
import { Family, SOCKET_TYPE_STREAM, SocketOption, sockets } from '../../native/socket.js';

/** A unix socket does not grow its buffer as TCP does, and its default is less than one large request. */
const UNIX_SEND_BUFFER_BYTES = 2 * 1024 * 1024;
/** With the kernel's nine probes, a peer that vanished is noticed after two and a half minutes. */
const KeepAlive = { idleSeconds: 60, intervalSeconds: 10 } as const;
const MAX_PORT = 65535;
const MAX_PATH_BYTES = 107;

/** An address as the kernel takes it. `name` is a path or a numeric host. */
export interface Endpoint {
  family: number;
  name: string;
  port: number;
}

export function describeAddress(address: SocketAddress): string {
  if (address.type === 'unix') return address.path;
  if (address.type === 'fd') return `descriptor ${address.str}`;
  return `${address.host.includes(':') ? `[${address.host}]` : address.host}:${address.port}`;
}

/** An empty host stands for every interface. */
export async function resolveAddress(address: Exclude<SocketAddress, { type: 'fd' }>): Promise<Endpoint[]> {
  if (address.type === 'unix') return [{ family: Family.unix, name: shortenPath(address.path), port: 0 }];
  const { host, port, ipv4, ipv6 } = address;
  if (!/^\d+$/.test(port) || Number(port) > MAX_PORT) {
    throw new EngineError('EINVAL', `the port must be a number up to ${MAX_PORT}`);
  }
  // As in QEMU, asking for one family rules out the other.
  const allowed = { [Family.ipv4]: ipv4 ?? ipv6 !== true, [Family.ipv6]: ipv6 ?? ipv4 !== true };
  const endpoints = [...new Set(await resolveHost(host.replace(/^\[(.*)\]$/, '$1')))]
    .map((name) => ({ family: isIP(name) === 6 ? Family.ipv6 : Family.ipv4, name, port: Number(port) }))
    .filter(({ family }) => allowed[family]);
  if (endpoints.length > 0) return endpoints;
  throw new EngineError('EADDRNOTAVAIL', 'the host has no address that the options ipv4 and ipv6 allow');
}

/** A configuration's paths are absolute, which can make a short relative one too long for a socket. */
function shortenPath(path: string): string {
  if (Buffer.byteLength(path) <= MAX_PATH_BYTES) return path;
  const here = `${process.cwd()}/`;
  const name = path.startsWith(here) ? path.slice(here.length) : path;
  if (Buffer.byteLength(name) <= MAX_PATH_BYTES) return name;
  throw new EngineError('ENAMETOOLONG', `a socket's path can have ${MAX_PATH_BYTES} bytes at most`);
}

async function resolveHost(host: string): Promise<string[]> {
  if (host === '') return ['0.0.0.0', '::'];
  if (isIP(host) !== 0) return [host];
  try {
    return (await lookup(host, { all: true })).map(({ address }) => address);
  } catch (cause) {
    throw new EngineError('EHOSTUNREACH', 'the host name does not resolve', { cause });
  }
}

/** Whether only this machine can reach a socket that is bound to `host`, which is empty for a unix socket. */
export function isLocalHost(host: string): boolean {
  if (host === '') return true;
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return loopback.check(host, isIP(host) === 6 ? 'ipv6' : 'ipv4');
}

/** A copy of an inherited descriptor, which must be a stream socket that listens, or one that does not. */
export function duplicateSocket(text: string, listening: boolean): number {
  const fd = /^\d{1,9}$/.test(text) ? Number(text) : -1;
  const isStream = sockets.socketGetOption(fd, ...SocketOption.type) === SOCKET_TYPE_STREAM;
  if (!isStream || sockets.socketGetOption(fd, ...SocketOption.isListening) !== Number(listening)) {
    const kind = listening ? 'listening' : 'connected';
    throw new EngineError('ENOTSOCK', `it is not the number of an inherited, ${kind} stream socket`);
  }
  return check(native.duplicate(fd), 'cannot duplicate it');
}

/** Returns a socket at once. If the connection then fails, its first receive says so. */
export function startConnecting({ family, name, port }: Endpoint): number {
  const fd = check(sockets.socketOpen(family), 'cannot create a socket');
  const outcome = sockets.socketConnect(fd, family, name, port);
  if (outcome === 0 || outcome === -constants.errno.EINPROGRESS) return fd;
  closeSync(fd);
  throw EngineError.fromErrno(outcome, 'the connection failed');
}

/** Sets a connection up for requests and replies. It works without any of this, so failures are ignored. */
export function tuneConnection(fd: number): void {
  if (sockets.socketGetOption(fd, ...SocketOption.family) === Family.unix) {
    sockets.socketSetOption(fd, ...SocketOption.sendBuffer, UNIX_SEND_BUFFER_BYTES);
    return;
  }
  sockets.socketSetOption(fd, ...SocketOption.noDelay, 1);
  sockets.socketSetOption(fd, ...SocketOption.keepAlive, 1);
  sockets.socketSetOption(fd, ...SocketOption.keepAliveIdleSeconds, KeepAlive.idleSeconds);
  sockets.socketSetOption(fd, ...SocketOption.keepAliveIntervalSeconds, KeepAlive.intervalSeconds);
}
