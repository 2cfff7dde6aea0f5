import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import { SECTOR_BYTES } from './geometry.js';

const MIB = 1024 * 1024;
const Default = { l2Bytes: 32 * MIB, refcountBytes: MIB, sliceBytes: 4096 } as const;

export interface CacheSizes {
  /** The L2 cache has two halves: slices of the tables, and the mappings published from them. */
  l2HalfBytes: number;
  l2SliceBytes: number;
  refcountBytes: number;
  refcountSliceBytes: number;
}

export function resolveCacheSizes(options: OptionsOf<'qcow2'>, clusterBytes: number): CacheSizes {
  const { 'cache-size': total, 'l2-cache-entry-size': slice } = options;
  let { 'l2-cache-size': l2, 'refcount-cache-size': refcount } = options;
  if (total !== undefined) {
    if (l2 !== undefined && refcount !== undefined) {
      throw new EngineError(
        'EINVAL',
        'Give at most two of cache-size, l2-cache-size and refcount-cache-size.',
      );
    }
    if ((l2 ?? refcount ?? 0) > total) {
      throw new EngineError('EINVAL', 'Neither l2-cache-size nor refcount-cache-size may exceed cache-size.');
    }
    refcount ??= l2 === undefined ? Math.min(Default.refcountBytes, total / 8) : total - l2;
    l2 ??= total - refcount;
  }
  if (slice !== undefined && (slice < SECTOR_BYTES || slice > clusterBytes || (slice & (slice - 1)) !== 0)) {
    throw new EngineError(
      'EINVAL',
      `l2-cache-entry-size must be a power of two from 512 to the cluster size, ${clusterBytes}.`,
    );
  }
  return {
    l2HalfBytes: (l2 ?? Default.l2Bytes) / 2,
    l2SliceBytes: slice ?? Default.sliceBytes,
    refcountBytes: refcount ?? Default.refcountBytes,
    refcountSliceBytes: Default.sliceBytes,
  };
}
