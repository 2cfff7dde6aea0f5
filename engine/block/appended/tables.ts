import type { IoBuffer } from '../../aio/buffer.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import { CorruptImageError } from '../image-file.js';
import { Kind, type Mapping } from '../mapped/format.js';
import { TableCache } from '../mapped/table-cache.js';
import type { BlockNode } from '../node.js';
import { type BlockLayout, SLICE_BYTES } from './layout.js';
import type { TableWrite } from './spec.js';

const DEFAULT_CACHE_BYTES = 16 * 1024 * 1024;

/** The tables of blocks, cached in slices that are numbered as if the tables lay end to end. */
export class BlockTables {
  /** Says whether data may be changed where it lies. */
  dataKind: Kind = Kind.data;
  writeBack: () => Promise<void> = () => Promise.resolve();
  readonly cache: TableCache;
  private readonly sliceEntries: number;
  private readonly changedPointers = new Set<number>();

  constructor(
    readonly layout: BlockLayout,
    node: BlockNode,
    buffers: BufferPool,
  ) {
    const { table, cacheBytes = DEFAULT_CACHE_BYTES } = layout.spec;
    this.sliceEntries = Math.max(1, Math.min(table.entryCount, SLICE_BYTES / table.entryBytes));
    this.cache = new TableCache(buffers, {
      sliceBytes: this.sliceEntries * table.entryBytes,
      limitBytes: cacheBytes,
      read: (key, buffer) => {
        buffer.zero();
        return node.read(this.placeOf(key, 0), this.trimmed(key, buffer));
      },
      writeBack: () => this.writeBack(),
    });
  }

  async map(offset: number, length: number): Promise<Mapping> {
    const { layout } = this;
    const block = Math.floor(offset / layout.spec.blockBytes);
    if (!this.hasTable(block)) return this.withoutTable(offset, length);
    const problem = layout.tableProblem(layout.tableOf(block), 0);
    if (problem !== undefined) throw new CorruptImageError(layout.file, problem);
    return this.cache.use(this.keyOf(block), (bytes) => {
      const mapping = this.runAt(bytes, offset, length);
      if (typeof mapping === 'string') throw new CorruptImageError(layout.file, mapping);
      return mapping;
    });
  }

  peek(offset: number, length: number): Mapping | undefined {
    const block = Math.floor(offset / this.layout.spec.blockBytes);
    if (block >= this.layout.blockCount) return undefined;
    if (!this.hasTable(block)) return this.withoutTable(offset, length);
    const bytes = this.cache.peek(this.keyOf(block));
    const mapping = bytes && this.runAt(bytes, offset, length);
    return typeof mapping === 'string' ? undefined : mapping;
  }

  hasTable(block: number): boolean {
    return this.layout.tableOffset(this.layout.tableOf(block), 0) !== 0;
  }

  /** How many of `count` blocks from `block` on have their entries in one slice. */
  countInSlice(block: number, count: number): number {
    const key = this.keyOf(block);
    let found = 1;
    while (found < count && this.keyOf(block + found) === key) found++;
    return found;
  }

  /** Changes entries of one slice, and calls `changed` in the same breath. */
  change(
    block: number,
    count: number,
    encode: (bytes: Buffer, at: number, index: number) => void,
    changed: () => void,
  ): Promise<void> {
    const key = this.keyOf(block);
    return this.cache.use(key, (bytes) => {
      for (let index = 0; index < count; index++) encode(bytes, this.positionOf(block + index), index);
      this.cache.markChanged(key);
      changed();
    });
  }

  /** The room, one for each copy of the directory, reads as zeroes. */
  addTable(table: number, offsets: number[]): void {
    const { directory, directories } = this.layout;
    for (const [copy, offset] of offsets.entries())
      directory!.encode(directories[copy]!, table * directory!.entryBytes, offset);
    this.changedPointers.add(table);
  }

  /** The writes that bring the file up to this moment. They may land in any order, or not at all. */
  takeChanges(): { writes: TableWrite[]; finish: (written: boolean) => void } {
    const { directory, directories, copies } = this.layout;
    const changes = this.cache.takeChanges();
    const pointers = [...this.changedPointers];
    this.changedPointers.clear();
    const writes = copies.flatMap((copy) => [
      // A crash may have come between the writes of the two directories, and left a table without its spare.
      ...changes.slices
        .filter(({ key }) => this.layout.tableOffset(this.tableOfSlice(key), copy) !== 0)
        .map(({ key, buffer }) => ({
          offset: this.placeOf(key, copy),
          bytes: this.trimmed(key, buffer).bytes(),
        })),
      ...pointers.map((table) => {
        const at = table * directory!.entryBytes;
        const bytes = directories[copy]!.subarray(at, at + directory!.entryBytes);
        return { offset: directory!.offsets[copy]! + at, bytes };
      }),
    ]);
    const finish = (written: boolean): void => {
      changes.finish(written);
      if (!written) for (const table of pointers) this.changedPointers.add(table);
    };
    return { writes, finish };
  }

  private withoutTable(offset: number, length: number): Mapping {
    const { blockBytes, table } = this.layout.spec;
    const spanBytes = blockBytes * table.entryCount;
    return { kind: Kind.absent, hostOffset: 0, length: Math.min(length, spanBytes - (offset % spanBytes)) };
  }

  /** A string says what is wrong with the first entry. */
  private runAt(bytes: Buffer, offset: number, length: number): Mapping | string {
    const { layout } = this;
    const { blockBytes } = layout.spec;
    const block = Math.floor(offset / blockBytes);
    const skip = offset - block * blockBytes;
    const first = layout.placeOf(block, bytes, this.positionOf(block));
    if (typeof first === 'string') return first;
    if (first.kind === Kind.compressed) return { ...first, length: Math.min(length, blockBytes - skip) };
    const isData = first.kind === Kind.data;
    const key = this.keyOf(block);
    const wanted = Math.min(Math.ceil((skip + length) / blockBytes), layout.blockCount - block);
    let count = 1;
    for (; count < wanted && this.keyOf(block + count) === key; count++) {
      const next = layout.placeOf(block + count, bytes, this.positionOf(block + count));
      if (typeof next === 'string' || next.kind !== first.kind) break;
      if (isData && next.hostOffset !== first.hostOffset + count * blockBytes) break;
    }
    return {
      kind: isData ? this.dataKind : first.kind,
      length: Math.min(length, count * blockBytes - skip),
      hostOffset: isData ? first.hostOffset + skip : 0,
    };
  }

  private keyOf(block: number): number {
    return Math.floor(this.layout.entryOf(block) / this.sliceEntries);
  }

  private positionOf(block: number): number {
    return (this.layout.entryOf(block) % this.sliceEntries) * this.layout.spec.table.entryBytes;
  }

  private tableOfSlice(key: number): number {
    return Math.floor((key * this.sliceEntries) / this.layout.spec.table.entryCount);
  }

  private placeOf(key: number, copy: number): number {
    const { entryCount, entryBytes } = this.layout.spec.table;
    const entry = key * this.sliceEntries;
    return this.layout.tableOffset(this.tableOfSlice(key), copy) + (entry % entryCount) * entryBytes;
  }

  /** What follows a table in the file is not ours to read or write. */
  private trimmed(key: number, slice: IoBuffer): IoBuffer {
    const { entryCount, entryBytes } = this.layout.spec.table;
    const remaining = entryCount - ((key * this.sliceEntries) % entryCount);
    return slice.slice(0, Math.min(slice.length, remaining * entryBytes));
  }
}
