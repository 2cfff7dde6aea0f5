// What vhost-user's messages and the kernel's vhost calls lay out alike. All are about queue 0.
import { RingAddresses, RingState } from '../../virtio/vhost-user.js';
import type { QueuePlace } from './transport.js';

export function bits(value: bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(value);
  return bytes;
}

export function ringState(value: number): Buffer {
  const bytes = Buffer.alloc(RingState.bytes);
  bytes.writeUInt32LE(value, RingState.value);
  return bytes;
}

/** `fields` are 64-bit numbers, each after its offset. */
export function structure(length: number, ...fields: [offset: number, value: number][]): Buffer {
  const bytes = Buffer.alloc(length);
  for (const [offset, value] of fields) bytes.writeBigUInt64LE(BigInt(value), offset);
  return bytes;
}

export function ringAddresses({ descriptors, used, available }: QueuePlace): Buffer {
  return structure(
    RingAddresses.bytes,
    [RingAddresses.descriptors, descriptors],
    [RingAddresses.used, used],
    [RingAddresses.available, available],
  );
}
