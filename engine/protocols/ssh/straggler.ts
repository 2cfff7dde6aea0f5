// A straggler is a connection that timed out with changes in flight. A server process that is only stalled carries
// them out when it wakes, even after a reset, and SFTP cannot cancel them. So the connection is kept, even past its
// node's closing, and this thread starts no other to the same file until it has ended.
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { SFTPWrapper } from 'ssh2';
import { EngineError } from '../../../config/errors.js';

const POLL_MS = 20;

interface Place {
  /** Names the server and the file. */
  label: string;
  timeoutMs: number;
}

const labelsBySocket = new Map<Socket, string>();

export function keepStraggler(place: Place, socket: Socket, sftp: SFTPWrapper, handle: Buffer): void {
  labelsBySocket.set(socket, place.label);
  socket.once('close', () => labelsBySocket.delete(socket));
  // Notices a host that has gone away.
  socket.setKeepAlive(true, place.timeoutMs).unref();
  // The callers have their buffers back, and ssh2 has no public way to keep late replies out of them.
  Object.assign(sftp, { _requests: {} });
  // A server handles the requests for one file in order.
  sftp.close(handle, () => socket.destroy());
}

export async function awaitStragglers({ label, timeoutMs }: Place): Promise<void> {
  const deadlineMs = performance.now() + timeoutMs;
  while ([...labelsBySocket.values()].includes(label)) {
    if (performance.now() >= deadlineMs)
      throw new EngineError('ETIMEDOUT', 'the server has yet to answer writes that timed out');
    await sleep(POLL_MS);
  }
}
