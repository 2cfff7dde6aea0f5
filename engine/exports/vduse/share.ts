import { EngineError } from '../../../config/errors.js';
import { native } from '../../../native/index.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { Mapping, type MappingRecord } from '../../aio/mapping.js';
import { ringBytes } from '../../virtio/layout.js';
import { SharedInflightLog } from '../vhost-user/inflight.js';
import { checkQueueSize } from '../virtio/ring.js';
import type { InflightLog, QueueSetup } from '../virtio/transport.js';
import type { QueueState } from './device.js';
import { DriverMemory, type MappingList } from './memory.js';
import { Ioctl } from './protocol.js';

/** The queues that one thread is to serve. All that it names is the controller's, and lasts until they stop. */
export interface QueueShare {
  fd: number;
  features: bigint;
  mappings: MappingList;
  journal: MappingRecord;
  queues: (QueueState & { journalOffset: number; journalBytes: number })[];
}

export type SharedQueue = Omit<QueueSetup, 'onBroken'> & { index: number; inflight: InflightLog };

/** What serves a share, as the controller sees it. */
export interface ShareHost {
  /** Returns what is wrong with the queues that could not start. The others run. */
  start(share: QueueShare): Promise<string[]>;
  /** Finishes the requests in flight, and returns each queue's number with the index that it has reached. */
  stop(): Promise<[number, number][]>;
}

/** Finds each queue's rings and calls `start` with it. Returns what went wrong. */
export function startEach(share: QueueShare, start: (queue: SharedQueue) => void): string[] {
  const memory = new DriverMemory(share.fd, share.mappings);
  return share.queues.flatMap((queue) => {
    try {
      start(locate(share, queue, memory));
      return [];
    } catch (error) {
      return [`Queue ${queue.index} cannot start: ${EngineError.from(error).message}`];
    }
  });
}

function locate(share: QueueShare, queue: QueueShare['queues'][number], memory: DriverMemory): SharedQueue {
  const { index, size } = queue;
  checkQueueSize(size);
  const ring = (part: keyof QueueState['addresses']): IoBuffer => {
    const length = ringBytes(size)[part];
    const buffer = memory.find(queue.addresses[part], length, part === 'used');
    if (buffer?.length !== length) throw new EngineError('EFAULT', "a ring is outside the driver's memory");
    return buffer;
  };
  const journal = new Mapping(share.journal).slice(queue.journalOffset, queue.journalBytes);
  const interruptArgument = Uint32Array.of(index);
  return {
    ...queue,
    rings: { descriptors: ring('descriptors'), available: ring('available'), used: ring('used') },
    features: share.features,
    memory,
    inflight: new SharedInflightLog(journal, size),
    interrupt: () => void native.control(share.fd, Ioctl.interrupt, interruptArgument),
  };
}
