import { closeSync, lstatSync, type Stats, unlinkSync } from 'node:fs';
import { EngineError, hasCode } from '../../config/errors.js';
import type { SocketAddress } from '../../config/schemas/socket.js';
import { check } from '../../native/index.js';
import { Family, SocketOption, sockets } from '../../native/socket.js';
import {
  describeAddress,
  duplicateSocket,
  type Endpoint,
  isLocalHost,
  resolveAddress,
  startConnecting,
} from './address.js';

/** The kernel lowers it to net.core.somaxconn. */
const BACKLOG = 4096;

/** The listening sockets of one address, as descriptors that any thread may accept from. */
export class Listener {
  private constructor(
    readonly fds: number[],
    private readonly socketFile?: { path: string; status: Stats },
  ) {}

  static async open(address: SocketAddress): Promise<Listener> {
    try {
      if (address.type === 'fd') return new Listener([duplicateSocket(address.str, true)]);
      const endpoints = await resolveAddress(address);
      if (address.type === 'inet') return new Listener(listenOnAll(endpoints, address.ipv4 === false));
      removeDeadSocket(endpoints[0]!);
      return new Listener(listenOnAll(endpoints), { path: address.path, status: lstatSync(address.path) });
    } catch (error) {
      throw EngineError.from(error, `Cannot listen on ${describeAddress(address)}`);
    }
  }

  /** Whether only this machine can connect. */
  get isLocal(): boolean {
    return this.fds.every((fd) => isLocalHost(sockets.socketHost(fd)));
  }

  /** No thread may be watching the descriptors. */
  close(): void {
    this.removeFile();
    for (const fd of this.fds.splice(0)) closeSync(fd);
  }

  /** Never throws, and leaves alone a file that has since been replaced. */
  removeFile(): void {
    if (this.socketFile === undefined) return;
    const { path, status } = this.socketFile;
    try {
      const { dev, ino } = lstatSync(path);
      if (dev === status.dev && ino === status.ino) unlinkSync(path);
    } catch {
      // The next start removes what is left.
    }
  }
}

/** A name may resolve to a family that this host has turned off, so one address that works is enough. */
function listenOnAll(endpoints: Endpoint[], refusesIpv4 = false): number[] {
  const ipv6Only = refusesIpv4 || endpoints.length > 1;
  const fds: number[] = [];
  for (const endpoint of endpoints) {
    try {
      fds.push(listenOn(endpoint, ipv6Only));
    } catch (error) {
      const hasOthers = fds.length > 0 || endpoint !== endpoints.at(-1);
      if (hasOthers && hasCode(error, 'EAFNOSUPPORT', 'EADDRNOTAVAIL')) continue;
      for (const fd of fds) closeSync(fd);
      throw error;
    }
  }
  return fds;
}

function listenOn({ family, name, port }: Endpoint, ipv6Only: boolean): number {
  const fd = check(sockets.socketOpen(family), 'cannot create a socket');
  if (family !== Family.unix) sockets.socketSetOption(fd, ...SocketOption.reuseAddress, 1);
  if (family === Family.ipv6) sockets.socketSetOption(fd, ...SocketOption.ipv6Only, Number(ipv6Only));
  const outcome = sockets.socketListen(fd, family, name, port, BACKLOG);
  if (outcome < 0) closeSync(fd);
  check(outcome, 'bind failed');
  return fd;
}

/** Removes the socket of a server that was killed. Any other file stays: a mistyped path may name an image. */
function removeDeadSocket(endpoint: Endpoint): void {
  const status = lstatSync(endpoint.name, { throwIfNoEntry: false });
  if (status === undefined) return;
  if (!status.isSocket())
    throw new EngineError('EEXIST', 'it exists and is not a socket. Choose another path.');
  try {
    closeSync(startConnecting(endpoint));
  } catch (error) {
    if (!hasCode(error, 'ECONNREFUSED')) throw error;
    unlinkSync(endpoint.name);
    return;
  }
  throw new EngineError('EADDRINUSE', 'another server listens there. Stop it, or choose another path.');
}
