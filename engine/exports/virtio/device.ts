import { SERIAL_BYTES } from '../../virtio/layout.js';
import type { ServerContext } from '../export.js';
import { type Disk, RequestQueue } from './queue.js';
import type { QueueSetup } from './transport.js';

export interface DeviceOptions {
  blockBytes: number;
  /** Its first 20 bytes answer a request for the disk's id. */
  serial: string;
}

/** One thread's part of a virtio-blk device. */
export class BlockDevice {
  private readonly disk: Disk;

  constructor({ thread, backend }: ServerContext, { blockBytes, serial }: DeviceOptions) {
    this.disk = {
      thread,
      backend,
      blockBytes,
      serial: Buffer.from(serial).subarray(0, SERIAL_BYTES),
      costBytes: 0,
    };
  }

  /** Serves a queue until its `stop`. Throws if the setup is bad. */
  startQueue(setup: QueueSetup): RequestQueue {
    return new RequestQueue(this.disk, setup);
  }

  /** Calls back whenever the disk's size has changed. Returns the function that stops that. */
  onResize(listener: (sizeBytes: number) => void): () => void {
    const { thread, backend } = this.disk;
    let sizeBytes = backend.size;
    return thread.aio.loop.onRing(() => {
      if (backend.size !== sizeBytes) listener((sizeBytes = backend.size));
    });
  }
}
