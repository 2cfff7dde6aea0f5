import { performance } from 'node:perf_hooks';
import type { Logger } from '../../../config/logger.js';
import { SERIAL_BYTES } from '../../virtio/layout.js';
import type { ServerContext } from '../export.js';
import { onResize } from '../size-watch.js';
import { type Disk, RequestQueue } from './queue.js';
import type { QueueSetup } from './transport.js';

/** A guest can break its queue as often as it likes, and must not fill the log that way. */
const WARNING_INTERVAL_MS = 10_000;

export interface DeviceOptions {
  blockBytes: number;
  /** Its first 20 bytes answer a request for the disk's id. */
  serial: string;
}

/** One thread's part of a virtio-blk device. */
export class BlockDevice {
  private readonly disk: Disk;
  private readonly log: Logger;
  private lastWarningMs = -Infinity;

  constructor({ thread, backend, log }: ServerContext, { blockBytes, serial }: DeviceOptions) {
    this.log = log;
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

  warnOfBrokenQueue(index: number, reason: string): void {
    if (performance.now() - this.lastWarningMs < WARNING_INTERVAL_MS) return;
    this.lastWarningMs = performance.now();
    this.log.warn({ queue: index }, `A queue has stopped until the guest resets the device: ${reason}`);
  }

  /** Calls back whenever the disk's size has changed. Returns the function that stops that. */
  onResize(listener: (sizeBytes: number) => void): () => void {
    return onResize(this.disk, listener);
  }
}
