import { alignUp } from '../../block/offsets.js';
import { getRefcount, setRefcount } from './refcount-block.js';
import { SlicedTables } from './sliced-tables.js';

/** Clusters of the file that follow one another. */
export interface Run {
  first: number;
  count: number;
}

/** How many references each cluster of the file has. */
export class Refcounts extends SlicedTables {
  private readonly bits = this.image.geometry.refcountBits;
  readonly clustersPerSlice = (this.sliceBytes * 8) / this.bits;

  hasBlock(cluster: number): boolean {
    return this.pointers.offsetAt(Math.floor(cluster / this.image.geometry.refcountsPerBlock)) !== 0;
  }

  async get(cluster: number): Promise<number> {
    if (!this.hasBlock(cluster)) return 0;
    return this.cache.use(this.keyOf(cluster), (slice) => this.read(slice, cluster));
  }

  /** Replaces each count with what `change` returns. Clusters that have no block are passed over. */
  async update({ first, count }: Run, change: (refcount: number, cluster: number) => number): Promise<void> {
    for (let start = first; start < first + count; start = this.sliceEnd(start)) {
      if (!this.hasBlock(start)) continue;
      const key = this.keyOf(start);
      const end = Math.min(first + count, this.sliceEnd(start));
      await this.cache.use(key, (slice) => {
        for (let cluster = start; cluster < end; cluster++) {
          setRefcount(
            slice,
            cluster % this.clustersPerSlice,
            this.bits,
            change(this.read(slice, cluster), cluster),
          );
          this.cache.markChanged(key);
        }
      });
    }
  }

  /**
   * Looks for up to `count` free clusters in a row, from `start` to `limit` but within one slice.
   * If there are none, the run is empty and starts where the search should go on.
   */
  async findFree(start: number, limit: number, count: number): Promise<Run> {
    if (!this.hasBlock(start))
      return { first: Math.min(limit, alignUp(start + 1, this.image.geometry.refcountsPerBlock)), count: 0 };
    const end = Math.min(limit, this.sliceEnd(start));
    return this.cache.use(this.keyOf(start), (slice) => {
      const run = { first: start, count: 0 };
      while (run.first < end && this.read(slice, run.first) !== 0) run.first++;
      while (
        run.count < count &&
        run.first + run.count < end &&
        this.read(slice, run.first + run.count) === 0
      )
        run.count++;
      return run;
    });
  }

  /** The cluster after the last one in use. */
  async findEnd(): Promise<number> {
    for (let block = this.pointers.entryCount - 1; block >= 0; block--) {
      if (this.pointers.offsetAt(block) === 0) continue;
      for (let key = (block + 1) * this.slicesPerTable - 1; key >= block * this.slicesPerTable; key--) {
        const used = await this.cache.use(key, (slice) => {
          let count = Math.min(
            this.clustersPerSlice,
            Math.ceil(((slice.findLastIndex(Boolean) + 1) * 8) / this.bits),
          );
          while (count > 0 && getRefcount(slice, count - 1, this.bits) === 0) count--;
          return count;
        });
        if (used > 0) return key * this.clustersPerSlice + used;
      }
    }
    return 0;
  }

  private keyOf(cluster: number): number {
    return Math.floor(cluster / this.clustersPerSlice);
  }

  private sliceEnd(cluster: number): number {
    return alignUp(cluster + 1, this.clustersPerSlice);
  }

  private read(slice: Buffer, cluster: number): number {
    return getRefcount(slice, cluster % this.clustersPerSlice, this.bits);
  }
}
