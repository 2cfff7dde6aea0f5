import { EngineError } from '../../../config/errors.js';
import { PAGE_BYTES } from '../../aio/buffer.js';
import { alignUp } from '../../block/offsets.js';
import { RequestHeader, ringBytes } from '../../virtio/layout.js';

/** A slot's descriptors: header, data and status. A spare one gives each slot a cache line. */
export const Link = { header: 0, data: 1, status: 2, count: 4 } as const;

/** A slot's small fields. */
export const Control = { header: 0, status: RequestHeader.bytes, bytes: 64 } as const;

/** The memory that is shared with a device, as offsets. A slot is everything that one request needs. */
export interface Area {
  queueSize: number;
  slotCount: number;
  slotBytes: number;
  descriptors: number;
  available: number;
  used: number;
  controls: number;
  data: number;
  bytes: number;
}

export function planArea(maxQueueSize: number, wantedSlots: number, slotBytes: number): Area {
  if (maxQueueSize < Link.count) throw new EngineError('ENOTSUP', 'its queue has fewer than four entries');
  const queueSize = 2 ** Math.floor(Math.log2(Math.min(maxQueueSize, wantedSlots * Link.count)));
  const slotCount = queueSize / Link.count;
  const rings = ringBytes(queueSize);
  let bytes = 0;
  const place = (length: number): number => {
    const start = bytes;
    bytes += alignUp(length, PAGE_BYTES);
    return start;
  };
  const offsets = {
    descriptors: place(rings.descriptors),
    available: place(rings.available),
    used: place(rings.used),
    controls: place(slotCount * Control.bytes),
    data: place(slotCount * slotBytes),
  };
  return { queueSize, slotCount, slotBytes, ...offsets, bytes };
}
