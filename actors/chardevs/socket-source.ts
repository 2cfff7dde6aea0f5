import { closeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { constants } from 'node:os';
import { Interest, Watcher } from '../../engine/aio/watcher.js';
import { native } from '../../native/index.js';
import type { Source } from './connection.js';

const CHUNK_BYTES = 16 * 1024;

/** Reads a socket past Node, which would throw away the descriptors that come with the bytes. */
export class SocketSource implements Source {
  readonly chunks = this.read();
  private readonly watcher: Watcher;
  private received: number | undefined;
  private stopped = false;
  private wake = (): void => undefined;

  /** Takes over `fd`, a duplicate of the descriptor of `socket`, which must never have been read. */
  constructor(
    private readonly fd: number,
    private readonly socket: Socket,
  ) {
    this.watcher = new Watcher(fd, () => {
      this.watcher.set(Interest.none);
      this.wake();
    });
  }

  takeDescriptor(): number | undefined {
    const fd = this.received;
    this.received = undefined;
    return fd;
  }

  stop(): void {
    this.stopped = true;
    this.watcher.close();
    closeSync(this.fd);
    this.socket.destroy();
    this.keep(undefined);
    this.wake();
  }

  private async *read(): AsyncGenerator<Uint8Array> {
    const bytes = new Uint8Array(CHUNK_BYTES);
    const passed = new Int32Array(1);
    while (await this.readable()) {
      const count = native.receiveBytes(this.fd, bytes, passed);
      if (count === -constants.errno.EAGAIN || count === -constants.errno.EINTR) continue;
      if (count <= 0) return;
      if (passed[0]! >= 0) this.keep(passed[0]);
      yield bytes.subarray(0, count);
    }
  }

  /** Always goes through the event loop, so that a client that never pauses cannot starve the rest. */
  private async readable(): Promise<boolean> {
    if (!this.stopped) {
      this.watcher.set(Interest.readable);
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
    return !this.stopped;
  }

  private keep(fd: number | undefined): void {
    if (this.received !== undefined) closeSync(this.received);
    this.received = fd;
  }
}
