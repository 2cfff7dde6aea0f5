import { native } from '../../../native/index.js';
import { Config, SECTOR_BYTES } from '../../virtio/layout.js';
import type { ExportServer, ServerContext } from '../export.js';
import { BlockDevice, type DeviceOptions } from '../virtio/device.js';
import type { RequestQueue } from '../virtio/queue.js';
import { ConfigUpdate, Ioctl } from './protocol.js';
import { type QueueShare, startEach } from './share.js';

const CAPACITY_BYTES = 8;

/** One IOThread's part in a VDUSE export. */
export class VduseServer implements ExportServer {
  private readonly device: BlockDevice;
  private readonly queues = new Map<number, RequestQueue>();
  private stopAnnouncing: (() => void) | undefined;

  constructor(
    private readonly context: ServerContext,
    setup: DeviceOptions,
  ) {
    this.device = new BlockDevice(context, setup);
  }

  sizeBytes(): number {
    return this.context.backend.size;
  }

  /** Tells the driver the disk's size, now and whenever it changes. One server of each export does this. */
  announceSize(fd: number): void {
    const announce = (sizeBytes: number): void => {
      const update = Buffer.alloc(ConfigUpdate.bytes + CAPACITY_BYTES);
      update.writeUInt32LE(Config.capacity, ConfigUpdate.offset);
      update.writeUInt32LE(CAPACITY_BYTES, ConfigUpdate.length);
      update.writeBigUInt64LE(BigInt(Math.ceil(sizeBytes / SECTOR_BYTES)), ConfigUpdate.bytes);
      native.control(fd, Ioctl.updateConfig, update);
      // This fails while there is no driver, and one that comes later reads the size itself.
      native.control(fd, Ioctl.announceConfig, update);
    };
    this.stopAnnouncing?.();
    this.stopAnnouncing = this.device.onResize(announce);
    announce(this.sizeBytes());
  }

  /** See `ShareHost`. */
  start(share: QueueShare): string[] {
    return startEach(share, (queue) => {
      const onBroken = (reason: string): void => {
        this.device.warnOfBrokenQueue(queue.index, reason);
      };
      this.queues.set(queue.index, this.device.startQueue({ ...queue, onBroken }));
    });
  }

  /** See `ShareHost`. */
  async stop(): Promise<[number, number][]> {
    const stopping = [...this.queues].map(async ([index, queue]): Promise<[number, number]> => [
      index,
      await queue.stop(),
    ]);
    // The controller asks again if another thread dies meanwhile, and unmaps the memory on that answer.
    const reached = await Promise.all(stopping);
    this.queues.clear();
    return reached;
  }

  async close(): Promise<void> {
    this.stopAnnouncing?.();
    await this.stop();
  }
}

export function createVduseServer(context: ServerContext, setup: DeviceOptions): VduseServer {
  return new VduseServer(context, setup);
}
