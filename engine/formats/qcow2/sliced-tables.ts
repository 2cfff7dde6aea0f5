import type { IoBuffer } from '../../aio/buffer.js';
import { TableCache } from '../../block/mapped/table-cache.js';
import type { OpenImage } from './image.js';
import type { PointerTable } from './pointer-table.js';

export interface CacheSettings {
  sliceBytes: number;
  limitBytes: number;
  writeBack: () => Promise<void>;
}

/**
 * A table of pointers and the one-cluster tables that it points to, which are cached in slices.
 * Slices are numbered as if the tables lay end to end, so a table can move without disturbing the cache.
 */
export abstract class SlicedTables {
  readonly cache: TableCache;
  protected readonly sliceBytes: number;
  protected readonly slicesPerTable: number;

  constructor(
    protected readonly image: OpenImage,
    readonly pointers: PointerTable,
    { sliceBytes, limitBytes, writeBack }: CacheSettings,
  ) {
    this.sliceBytes = Math.min(sliceBytes, image.geometry.clusterBytes);
    this.slicesPerTable = image.geometry.clusterBytes / this.sliceBytes;
    const read = (key: number, buffer: IoBuffer): Promise<void> =>
      image.nodes.file.read(this.placeOf(key), buffer);
    this.cache = new TableCache(image.buffers, { sliceBytes: this.sliceBytes, limitBytes, read, writeBack });
  }

  get hasChanges(): boolean {
    return this.cache.hasChanges || this.pointers.hasChanges;
  }

  /** Where a slice lies in the file. Its table must exist. */
  placeOf(key: number): number {
    return (
      this.pointers.offsetAt(Math.floor(key / this.slicesPerTable)) +
      (key % this.slicesPerTable) * this.sliceBytes
    );
  }
}
