import { EngineError } from '../../../config/errors.js';
import { writePointer } from './entries.js';
import { type Geometry, POINTER_BYTES } from './geometry.js';
import { Limit } from './header.js';

/** The size of a new refcount table and of the blocks that follow it. */
export interface RefcountLayout {
  tableClusters: number;
  blockCount: number;
}

/** Refcount structures that count `otherClusters` and themselves, in a file without gaps. */
export function planRefcounts(geometry: Geometry, otherClusters: number): RefcountLayout {
  let [tableClusters, blockCount] = [0, 0];
  for (;;) {
    const needed = Math.ceil((otherClusters + tableClusters + blockCount) / geometry.refcountsPerBlock);
    if (needed === blockCount) return { tableClusters, blockCount };
    blockCount = needed;
    tableClusters = geometry.clustersFor(blockCount * POINTER_BYTES);
    if (tableClusters * geometry.clusterBytes > Limit.refcountTableBytes) {
      throw new EngineError(
        'EFBIG',
        'The refcount table would be larger than the limit of 8 MiB. Use a larger cluster size.',
      );
    }
  }
}

/** A table of `count` pointers to the clusters that follow one another from `firstOffset`. */
export function encodePointers(
  { clusterBytes }: Geometry,
  firstOffset: number,
  count: number,
  copied: boolean,
): Buffer {
  const table = Buffer.alloc(count * POINTER_BYTES);
  for (let index = 0; index < count; index++) {
    writePointer(table, index * POINTER_BYTES, firstOffset + index * clusterBytes, copied);
  }
  return table;
}
