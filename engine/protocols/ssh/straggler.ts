import type { Socket } from 'node:net';
import type { SFTPWrapper } from 'ssh2';
import { EngineError } from '../../../config/errors.js';

/**
 * A connection that timed out with changes in flight. A server process that is only stalled carries them out when it
 * wakes, even after a reset, and SFTP cannot cancel them. So no new connection starts until this one has ended.
 */
export class Straggler {
  private readonly ended: Promise<unknown>;

  constructor(
    private readonly socket: Socket,
    sftp: SFTPWrapper,
    handle: Buffer,
    private readonly timeoutMs: number,
  ) {
    this.ended = new Promise((resolve) => socket.once('close', resolve));
    // Notices a host that has gone away.
    socket.setKeepAlive(true, timeoutMs);
    // The callers have their buffers back, and ssh2 has no public way to keep late replies out of them.
    Object.assign(sftp, { _requests: {} });
    // A server handles the requests for one file in order.
    sftp.close(handle, () => socket.destroy());
  }

  async awaitEnd(): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await Promise.race([this.ended, new Promise((resolve) => (timer = setTimeout(resolve, this.timeoutMs)))]);
    clearTimeout(timer);
    if (this.socket.destroyed) return;
    throw new EngineError('ETIMEDOUT', 'the server has yet to answer writes that timed out');
  }

  abandon(): void {
    if (!this.socket.destroyed) this.socket.resetAndDestroy();
  }
}
