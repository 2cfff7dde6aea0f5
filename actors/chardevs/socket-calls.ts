// accept and connect for the supervisor's thread: they wait without blocking it, and give up when told to.
import { closeSync } from 'node:fs';
import { type AddressInfo, Socket } from 'node:net';
import { constants } from 'node:os';
import { EngineError } from '../../config/errors.js';
import type { SocketAddress } from '../../config/schemas/socket.js';
import { Interest, Watcher } from '../../engine/aio/watcher.js';
import {
  describeAddress,
  duplicateSocket,
  type Endpoint,
  resolveAddress,
  startConnecting,
} from '../../engine/net/address.js';
import type { Listener } from '../../engine/net/listener.js';
import { check, native } from '../../native/index.js';
import { sockets } from '../../native/socket.js';

const PENDING_ERROR_OPTION = [1, 4] as const;

export async function accept({ fds }: Listener, signal: AbortSignal): Promise<number> {
  for (;;) {
    const outcome = sockets.socketAccept(await firstReady(fds, Interest.readable, signal));
    if (outcome !== -constants.errno.EAGAIN && outcome !== -constants.errno.ECONNABORTED) {
      return check(outcome, 'cannot accept a client');
    }
  }
}

/** The kernel chooses it if the user asks for port 0. */
export function portOf({ fds }: Listener): number {
  const socket = new Socket({
    fd: check(native.duplicate(fds[0]!), 'cannot examine the socket'),
    readable: false,
  });
  const { port } = socket.address() as AddressInfo;
  socket.destroy();
  return port;
}

export async function connect(address: SocketAddress, signal: AbortSignal): Promise<number> {
  try {
    if (address.type === 'fd') return duplicateSocket(address.str, false);
    const [first, ...others] = await resolveAddress(address);
    let attempt = connectTo(first!, signal);
    for (const endpoint of others) attempt = attempt.catch(() => connectTo(endpoint, signal));
    return await attempt;
  } catch (error) {
    throw EngineError.from(error, `Cannot connect to ${describeAddress(address)}`);
  }
}

async function connectTo(endpoint: Endpoint, signal: AbortSignal): Promise<number> {
  const fd = startConnecting(endpoint);
  try {
    await firstReady([fd], Interest.writable, signal);
    const errno = sockets.socketGetOption(fd, ...PENDING_ERROR_OPTION);
    if (errno !== 0) throw EngineError.fromErrno(errno, 'the connection failed');
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

async function firstReady(fds: number[], interest: number, signal: AbortSignal): Promise<number> {
  const watchers: Watcher[] = [];
  let cancel = (): void => undefined;
  try {
    return await new Promise((resolve, reject) => {
      cancel = (): void => {
        reject(new EngineError('ECANCELED', 'the engine is stopping.'));
      };
      if (signal.aborted) cancel();
      signal.addEventListener('abort', cancel);
      for (const fd of fds) {
        watchers.push(
          new Watcher(fd, () => {
            resolve(fd);
          }),
        );
        watchers.at(-1)!.set(interest);
      }
    });
  } finally {
    signal.removeEventListener('abort', cancel);
    for (const watcher of watchers) watcher.close();
  }
}
