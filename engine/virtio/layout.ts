// Split virtqueues and the block device, as virtio 1.2 lays them out. Fields are little-endian; offsets are in bytes.

/** A request's position, and the disk's capacity, count in these whatever the block size. */
export const SECTOR_BYTES = 512;

export const Feature = {
  sizeMax: 1n << 1n,
  segmentMax: 1n << 2n,
  readOnly: 1n << 5n,
  blockSize: 1n << 6n,
  flush: 1n << 9n,
  topology: 1n << 10n,
  configWriteback: 1n << 11n,
  multiQueue: 1n << 12n,
  discard: 1n << 13n,
  writeZeroes: 1n << 14n,
  notifyOnEmpty: 1n << 24n,
  indirectDescriptors: 1n << 28n,
  eventIndex: 1n << 29n,
  version1: 1n << 32n,
  accessPlatform: 1n << 33n,
} as const;

export const Descriptor = { address: 0, length: 8, flags: 12, next: 14, bytes: 16 } as const;
export const DescriptorFlag = { next: 1, deviceWrites: 2, indirect: 4 } as const;

/** The driver's ring. After its entries comes `used_event`, of 16 bits. */
export const Available = { flags: 0, index: 2, entries: 4, entryBytes: 2 } as const;
export const AVAILABLE_NO_INTERRUPT = 1;

/** The device's ring. After its entries comes `avail_event`, of 16 bits. */
export const Used = { flags: 0, index: 2, entries: 4, entryBytes: 8 } as const;
export const UsedEntry = { head: 0, length: 4 } as const;
export const USED_NO_NOTIFY = 1;

export const RingAlignment = { descriptors: 16, available: 2, used: 4 } as const;

/** The bytes of each part of a queue of `size` entries, with the event fields. */
export function ringBytes(size: number): Record<keyof typeof RingAlignment, number> {
  return {
    descriptors: size * Descriptor.bytes,
    available: Available.entries + size * Available.entryBytes + 2,
    used: Used.entries + size * Used.entryBytes + 2,
  };
}

/** Whether an index that moved from `before` to `now` has passed the `event` that the other side waits for. */
export function passesEvent(event: number, now: number, before: number): boolean {
  return ((now - event - 1) & 0xffff) < ((now - before) & 0xffff);
}

export const RequestHeader = { type: 0, sector: 8, bytes: 16 } as const;
export const RequestType = { read: 0, write: 1, flush: 4, getId: 8, discard: 11, writeZeroes: 13 } as const;
export const RequestStatus = { ok: 0, ioError: 1, unsupported: 2 } as const;
export const SERIAL_BYTES = 20;

/** The payload of a discard or a write of zeroes. */
export const Range = { sector: 0, sectorCount: 8, flags: 12, bytes: 16 } as const;
export const RANGE_UNMAP = 1;

/** The device's configuration space. */
export const Config = {
  capacity: 0,
  sizeMax: 8,
  segmentMax: 12,
  blockSize: 20,
  physicalBlockExponent: 24,
  minIoBlocks: 26,
  optimalIoBlocks: 28,
  writeback: 32,
  queueCount: 34,
  maxDiscardSectors: 36,
  maxDiscardRanges: 40,
  discardAlignmentSectors: 44,
  maxZeroSectors: 48,
  maxZeroRanges: 52,
  zeroMayUnmap: 56,
  bytes: 60,
} as const;
