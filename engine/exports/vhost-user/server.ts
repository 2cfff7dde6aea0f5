import { EngineError } from '../../../config/errors.js';
import { Mapping, type MappingRecord } from '../../aio/mapping.js';
import { ringBytes } from '../../virtio/layout.js';
import type { ExportServer, ServerContext, ServerFactory } from '../export.js';
import { SizeWatch } from '../size-watch.js';
import { BlockDevice, type DeviceOptions } from '../virtio/device.js';
import type { RequestQueue } from '../virtio/queue.js';
import { checkQueueSize } from '../virtio/ring.js';
import type { QueueSetup } from '../virtio/transport.js';
import { inflightBytes, SharedInflightLog } from './inflight.js';
import { findByUserAddress, type RegionRecord, RegionTable } from './memory.js';
import { signallerFor } from './signals.js';

/** The front end's own addresses. */
export type RingPlaces = Record<keyof QueueSetup['rings'], number>;

/** The descriptors and mappings stay the controller's, which keeps them until the queue has stopped. */
export interface QueueRecord {
  index: number;
  size: number;
  places: RingPlaces;
  features: bigint;
  regions: readonly RegionRecord[];
  kickFd: number;
  callFd: number | undefined;
  errorFd: number | undefined;
  inflight: { mapping: MappingRecord; offset: number };
}

/** Runs the queues that the controller gives to this thread. */
export class VhostUserServer implements ExportServer {
  private readonly device: BlockDevice;
  private readonly queues = new Map<number, RequestQueue>();
  private readonly sizes: SizeWatch;

  constructor(
    private readonly context: ServerContext,
    options: DeviceOptions,
  ) {
    this.device = new BlockDevice(context, options);
    this.sizes = new SizeWatch(context);
  }

  size(): number {
    return this.context.backend.size;
  }

  nextSize(knownBytes: number): Promise<number | undefined> {
    return this.sizes.next(knownBytes);
  }

  /** The guest chooses a queue's size and place, so a bad one fails the queue and not the call. */
  startQueue(record: QueueRecord): void {
    try {
      this.queues.set(record.index, this.device.startQueue(this.setupFor(record)));
    } catch (error) {
      this.reportBroken(record, EngineError.from(error).message);
    }
  }

  /** Resolves to the index to go on from, or to nothing if the queue never ran. */
  async stopQueue(index: number): Promise<number | undefined> {
    const nextAvailable = await this.queues.get(index)?.stop();
    this.queues.delete(index);
    return nextAvailable;
  }

  async close(): Promise<void> {
    this.sizes.close();
    await Promise.all([...this.queues.keys()].map((index) => this.stopQueue(index)));
  }

  private setupFor(record: QueueRecord): QueueSetup {
    const { size, places, regions, callFd, inflight } = record;
    const find = (part: keyof RingPlaces): QueueSetup['rings'][typeof part] => {
      const ring = findByUserAddress(regions, places[part], ringBytes(size)[part]);
      if (ring === undefined) throw new EngineError('EFAULT', "a ring is outside the guest's memory");
      return ring;
    };
    checkQueueSize(size);
    const area = new Mapping(inflight.mapping).slice(inflight.offset, inflightBytes(size));
    return {
      size,
      rings: { descriptors: find('descriptors'), available: find('available'), used: find('used') },
      nextAvailable: 0,
      features: record.features,
      memory: new RegionTable(regions),
      kickFd: record.kickFd,
      inflight: new SharedInflightLog(area, size),
      interrupt: signallerFor(callFd),
      onBroken: (reason) => {
        this.reportBroken(record, reason);
      },
    };
  }

  private reportBroken({ index, errorFd }: QueueRecord, reason: string): void {
    signallerFor(errorFd)();
    this.device.warnOfBrokenQueue(index, reason);
  }
}

export const createVhostUserServer: ServerFactory<DeviceOptions> = (context, options) =>
  new VhostUserServer(context, options);
