import { EngineError } from '../../../config/errors.js';
import { alignDown } from '../../block/offsets.js';
import { Config, Feature, SECTOR_BYTES } from '../../virtio/layout.js';

const MAX_BLOCK_BYTES = 64 * 1024;
/** Keeps one discard, or one write of zeroes, well within the timeout. */
const MAX_RANGE_BYTES = 64 * 1024 * 1024;

const UNDERSTOOD =
  Feature.sizeMax |
  Feature.readOnly |
  Feature.blockSize |
  Feature.flush |
  Feature.discard |
  Feature.writeZeroes |
  Feature.eventIndex |
  Feature.version1 |
  Feature.accessPlatform;

/** What a device is and can do. Every length is a multiple of `blockBytes`. */
export interface Shape {
  sizeBytes: number;
  blockBytes: number;
  readOnly: boolean;
  /** Without this, a write is durable once it is answered. */
  hasCache: boolean;
  maxTransferBytes: number;
  /** These two are 0 where the device lacks the request. */
  maxDiscardBytes: number;
  maxZeroBytes: number;
}

export function chooseFeatures(offered: bigint): bigint {
  if ((offered & Feature.version1) === 0n) throw new EngineError('ENOTSUP', 'it predates virtio 1.0');
  return offered & UNDERSTOOD;
}

export function readShape(features: bigint, config: Buffer, slotBytes: number): Shape {
  const has = (feature: bigint): boolean => (features & feature) !== 0n;
  const field = (feature: bigint, offset: number): number => (has(feature) ? config.readUInt32LE(offset) : 0);
  const blockBytes = field(Feature.blockSize, Config.blockSize) || SECTOR_BYTES;
  if (blockBytes < SECTOR_BYTES || blockBytes > MAX_BLOCK_BYTES || (blockBytes & (blockBytes - 1)) !== 0) {
    throw new EngineError('EPROTO', `its block size, ${blockBytes}, is not a power of two from 512 to 64k`);
  }
  const sizeBytes = Number(config.readBigUInt64LE(Config.capacity)) * SECTOR_BYTES;
  if (!Number.isSafeInteger(sizeBytes)) throw new EngineError('EFBIG', 'it has more than 2^53 - 1 bytes');
  const transferBytes = Math.min(slotBytes, field(Feature.sizeMax, Config.sizeMax) || slotBytes);
  if (transferBytes < blockBytes) throw new EngineError('EPROTO', 'its largest segment is less than a block');
  const rangeBytes = (feature: bigint, offset: number): number =>
    alignDown(Math.min(MAX_RANGE_BYTES, field(feature, offset) * SECTOR_BYTES), blockBytes);
  return {
    sizeBytes: alignDown(sizeBytes, blockBytes),
    blockBytes,
    readOnly: has(Feature.readOnly),
    hasCache: has(Feature.flush),
    maxTransferBytes: alignDown(transferBytes, blockBytes),
    maxDiscardBytes: rangeBytes(Feature.discard, Config.maxDiscardSectors),
    maxZeroBytes: rangeBytes(Feature.writeZeroes, Config.maxZeroSectors),
  };
}
