import { Config, Feature, SECTOR_BYTES } from '../../virtio/layout.js';

export const MAX_QUEUE_SIZE = 1024;
/** Of one discard, or one write of zeroes. */
export const MAX_RANGE_SECTORS = 2 ** 21;
export const MAX_RANGES = 32;

/** What a driver is told about a disk. */
export interface DiskShape {
  sizeBytes: number;
  blockBytes: number;
  queueCount: number;
  /** Of data in one request. Without indirect descriptors, two more than this must fit in a queue. */
  maxSegments: number;
}

/** What the core offers. A transport adds its own. */
export function deviceFeatures(writable: boolean): bigint {
  return (
    Feature.version1 |
    Feature.indirectDescriptors |
    Feature.eventIndex |
    Feature.segmentMax |
    Feature.blockSize |
    Feature.topology |
    Feature.multiQueue |
    Feature.flush |
    (writable ? Feature.discard | Feature.writeZeroes : Feature.readOnly)
  );
}

export function configSpace({ sizeBytes, blockBytes, queueCount, maxSegments }: DiskShape): Buffer {
  const config = Buffer.alloc(Config.bytes);
  config.writeBigUInt64LE(BigInt(Math.ceil(sizeBytes / SECTOR_BYTES)), Config.capacity);
  config.writeUInt32LE(maxSegments, Config.segmentMax);
  config.writeUInt32LE(blockBytes, Config.blockSize);
  config.writeUInt16LE(1, Config.minIoBlocks);
  config.writeUInt8(1, Config.writeback);
  config.writeUInt16LE(queueCount, Config.queueCount);
  config.writeUInt32LE(MAX_RANGE_SECTORS, Config.maxDiscardSectors);
  config.writeUInt32LE(MAX_RANGES, Config.maxDiscardRanges);
  config.writeUInt32LE(blockBytes / SECTOR_BYTES, Config.discardAlignmentSectors);
  config.writeUInt32LE(MAX_RANGE_SECTORS, Config.maxZeroSectors);
  config.writeUInt32LE(1, Config.maxZeroRanges);
  config.writeUInt8(1, Config.zeroMayUnmap);
  return config;
}
