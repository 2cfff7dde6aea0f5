import { EngineError } from '../../../config/errors.js';
import { native } from '../../../native/index.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { Mapping, type MappingRecord } from '../../aio/mapping.js';
import { Config, ringBytes, SECTOR_BYTES } from '../../virtio/layout.js';
import type { ExportServer, ServerContext } from '../export.js';
import { SharedInflightLog } from '../vhost-user/inflight.js';
import { BlockDevice, type DeviceOptions } from '../virtio/device.js';
import type { RequestQueue } from '../virtio/queue.js';
import { checkQueueSize } from '../virtio/ring.js';
import type { QueueState } from './device.js';
import { DriverMemory, type MappingList } from './memory.js';
import { ConfigUpdate, Ioctl } from './protocol.js';

const CAPACITY_BYTES = 8;

/** The queues that one thread is to serve. All that it names is the controller's, and lasts until `stop`. */
export interface QueueShare {
  fd: number;
  features: bigint;
  mappings: MappingList;
  journal: MappingRecord;
  queues: (QueueState & { journalOffset: number; journalBytes: number })[];
}

/** One IOThread's part in a VDUSE export. */
export class VduseServer implements ExportServer {
  private readonly device: BlockDevice;
  private readonly queues = new Map<number, RequestQueue>();
  private stopAnnouncing: (() => void) | undefined;

  constructor(
    private readonly context: ServerContext,
    options: DeviceOptions,
  ) {
    this.device = new BlockDevice(context, options);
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

  /** Returns what is wrong with the queues that could not start. The others run. */
  start(share: QueueShare): string[] {
    const memory = new DriverMemory(share.fd, share.mappings);
    return share.queues.flatMap((queue) => {
      try {
        this.queues.set(queue.index, this.startQueue(share, queue, memory));
        return [];
      } catch (error) {
        return [`Queue ${queue.index} cannot start: ${EngineError.from(error).message}`];
      }
    });
  }

  /** Finishes the requests in flight, and returns each queue's number with the index that it has reached. */
  async stop(): Promise<[number, number][]> {
    const stopping = [...this.queues].map(async ([index, queue]): Promise<[number, number]> => [
      index,
      await queue.stop(),
    ]);
    this.queues.clear();
    return Promise.all(stopping);
  }

  async close(): Promise<void> {
    this.stopAnnouncing?.();
    await this.stop();
  }

  private startQueue(
    share: QueueShare,
    queue: QueueShare['queues'][number],
    memory: DriverMemory,
  ): RequestQueue {
    const { index, size } = queue;
    checkQueueSize(size);
    const ring = (part: keyof QueueState['addresses']): IoBuffer => {
      const length = ringBytes(size)[part];
      const buffer = memory.find(queue.addresses[part], length, part === 'used');
      if (buffer?.length !== length) throw new EngineError('EFAULT', "a ring is outside the driver's memory");
      return buffer;
    };
    const interruptArgument = Uint32Array.of(index);
    return this.device.startQueue({
      ...queue,
      rings: { descriptors: ring('descriptors'), available: ring('available'), used: ring('used') },
      features: share.features,
      memory,
      inflight: new SharedInflightLog(
        new Mapping(share.journal).slice(queue.journalOffset, queue.journalBytes),
        size,
      ),
      interrupt: () => void native.control(share.fd, Ioctl.interrupt, interruptArgument),
      onBroken: (reason) => {
        this.context.log.warn(
          { queue: index },
          `The queue stops until the driver resets the device: ${reason}`,
        );
      },
    });
  }
}

export function createVduseServer(context: ServerContext, options: DeviceOptions): VduseServer {
  return new VduseServer(context, options);
}
