// The descriptors through which a queue and its front end wake each other. The front end must not be able to make a
// thread wait or spin on one.
import { readlinkSync } from 'node:fs';
import { constants } from 'node:os';
import { EngineError } from '../../../config/errors.js';
import { signals } from '../../../native/signal.js';
import { Family, SocketOption, sockets } from '../../../native/socket.js';
import { badMessage } from '../../virtio/channel.js';

export type QueueFd = 'kickFd' | 'callFd' | 'errorFd';

/** Comes before any `signallerFor`. */
export function prepareSignals(): void {
  const outcome = signals.prepareSignals();
  if (outcome >= 0) return;
  const { code, message } = EngineError.fromErrno(
    outcome,
    'vhost-user cannot use Linux AIO to signal guests',
  );
  const advice =
    outcome === -constants.errno.EAGAIN
      ? 'Raise the sysctl fs.aio-max-nr.'
      : 'It needs the system calls io_setup, io_submit and io_getevents.';
  throw new EngineError(code, `${message}. ${advice}`);
}

/** Throws unless a thread can use the descriptor, or the lack of one. */
export function checkRingFd(role: QueueFd, fd: number | undefined): void {
  if (fd !== undefined && readlinkSync(`/proc/self/fd/${fd}`) === 'anon_inode:[eventfd]') return;
  // Anything else could stay readable for ever.
  if (role === 'kickFd') throw badMessage('a queue must be kicked through an eventfd');
  // A reader that splices from a pipe holds its lock for as long as it likes, and even a non-blocking write waits for that.
  if (fd !== undefined && !isUnixSocket(fd))
    throw badMessage('a queue must signal through an eventfd or a unix socket');
}

/** For a call or error descriptor that has passed `checkRingFd`. */
export function signallerFor(fd: number | undefined): () => void {
  if (fd === undefined) return () => undefined;
  if (isUnixSocket(fd)) return () => void signals.signalPassedSocket(fd);
  return () => void signals.signalPassedEventFd(fd);
}

function isUnixSocket(fd: number): boolean {
  return sockets.socketGetOption(fd, ...SocketOption.family) === Family.unix;
}
