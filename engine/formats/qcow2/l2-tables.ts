import { Kind, type Mapping } from '../../block/mapped/format.js';
import { alignDown, alignUp } from '../../block/offsets.js';
import { findEntryProblem, hasHostCluster, type L2Entry, readL2Entry, writeL2Entry } from './entries.js';
import { SlicedTables } from './sliced-tables.js';

/** How many missing tables one answer passes over. */
const MAX_EMPTY_TABLES = 4096;

/** Finds where the disk's bytes lie, and changes that. It trusts no entry that it has not checked. */
export class L2Tables extends SlicedTables {
  private readonly sliceSpanBytes =
    (this.sliceBytes / this.image.geometry.l2EntryBytes) * this.image.geometry.clusterBytes;
  private readonly kindOfImage = {
    version: this.image.header.version,
    hasDataFile: this.image.nodes.dataFile !== undefined,
  };

  hasTable(offset: number): boolean {
    return this.pointers.offsetAt(this.image.geometry.l1IndexAt(offset)) !== 0;
  }

  /** How much of a range lies in the slice where it starts. */
  lengthInSlice(offset: number, length: number): number {
    return Math.min(length, alignUp(offset + 1, this.sliceSpanBytes) - offset);
  }

  peek(offset: number, length: number): Mapping | undefined {
    if (!this.hasTable(offset)) return this.mapMissingTables(offset, length);
    const slice = this.cache.peek(this.keyAt(offset));
    const mapping = slice && this.decode(slice, offset, length);
    return typeof mapping === 'string' ? undefined : mapping;
  }

  async map(offset: number, length: number): Promise<Mapping> {
    if (!this.hasTable(offset)) return this.mapMissingTables(offset, length);
    const mapping = await this.cache.use(this.keyAt(offset), (slice) => this.decode(slice, offset, length));
    if (typeof mapping === 'string') throw this.image.fail(mapping);
    return mapping;
  }

  /** The entries of the clusters that a range touches. It lies in one slice, whose table exists. */
  read(offset: number, length: number): Promise<L2Entry[]> {
    return this.cache.use(this.keyAt(offset), (slice) => {
      const { clusterBytes } = this.image.geometry;
      const entries: L2Entry[] = [];
      for (let at = alignDown(offset, clusterBytes); at < offset + length; at += clusterBytes) {
        const entry = this.entryAt(slice, at);
        if (typeof entry === 'string') throw this.image.fail(entry);
        entries.push(entry);
      }
      return entries;
    });
  }

  /** Replaces entries, from the cluster at `offset` on, all or none. They lie in one slice of a table that is ours alone. */
  write(offset: number, entries: L2Entry[]): Promise<void> {
    return this.cache.use(this.keyAt(offset), (slice) => {
      this.store(slice, offset, entries);
    });
  }

  /** Changes one entry as it is now: other subclusters of the same write may have changed it. */
  update(offset: number, change: (entry: L2Entry) => L2Entry): Promise<void> {
    return this.cache.use(this.keyAt(offset), (slice) => {
      this.store(slice, offset, [change(readL2Entry(this.image.geometry, slice, this.positionOf(offset)))]);
    });
  }

  private store(slice: Buffer, offset: number, entries: L2Entry[]): void {
    const { geometry, host, damage } = this.image;
    if (damage !== undefined) throw damage;
    const first = this.positionOf(offset);
    entries.forEach((entry, index) => {
      writeL2Entry(geometry, slice, first + index * geometry.l2EntryBytes, entry);
    });
    this.cache.markChanged(this.keyAt(offset));
    host.changed(alignDown(offset, geometry.clusterBytes), entries.length * geometry.clusterBytes);
  }

  private keyAt(offset: number): number {
    return Math.floor(offset / this.sliceSpanBytes);
  }

  private positionOf(offset: number): number {
    const { geometry } = this.image;
    return geometry.clusterAt(offset - alignDown(offset, this.sliceSpanBytes)) * geometry.l2EntryBytes;
  }

  private mapMissingTables(offset: number, length: number): Mapping {
    const { l2SpanBytes } = this.image.geometry;
    const limit = Math.min(offset + length, alignDown(offset, l2SpanBytes) + MAX_EMPTY_TABLES * l2SpanBytes);
    let end = alignUp(offset + 1, l2SpanBytes);
    while (end < limit && !this.hasTable(end)) end += l2SpanBytes;
    return { kind: Kind.absent, length: Math.min(end, limit) - offset, hostOffset: 0 };
  }

  /** The run that starts at `offset`, as far as it goes in the slice, or what is wrong with its first entry. */
  private decode(slice: Buffer, offset: number, length: number): Mapping | string {
    const { clusterBytes, subclusterBytes } = this.image.geometry;
    const limit = offset + this.lengthInSlice(offset, length);
    let clusterStart = alignDown(offset, clusterBytes);
    let entry = this.entryAt(slice, clusterStart);
    if (typeof entry === 'string') return entry;
    if (entry.compressedBytes > 0) {
      const rest = Math.min(limit, clusterStart + clusterBytes) - offset;
      return {
        kind: Kind.compressed,
        length: rest,
        hostOffset: entry.hostOffset,
        storedBytes: entry.compressedBytes,
      };
    }
    const kind = kindOf(entry, Math.floor((offset - clusterStart) / subclusterBytes));
    const placed = kind !== Kind.absent && hasHostCluster(entry);
    const shift = entry.hostOffset - clusterStart;
    let end = alignUp(offset + 1, subclusterBytes);
    for (; end < limit; end += subclusterBytes) {
      if (end === clusterStart + clusterBytes) {
        entry = this.entryAt(slice, (clusterStart = end));
        if (typeof entry === 'string' || entry.compressedBytes > 0) break;
        if (
          kind !== Kind.absent &&
          (hasHostCluster(entry) !== placed || (placed && entry.hostOffset !== end + shift))
        )
          break;
      }
      if (kindOf(entry, (end - clusterStart) / subclusterBytes) !== kind) break;
    }
    return { kind, length: Math.min(end, limit) - offset, hostOffset: placed ? offset + shift : 0 };
  }

  private entryAt(slice: Buffer, clusterStart: number): L2Entry | string {
    const entry = readL2Entry(this.image.geometry, slice, this.positionOf(clusterStart));
    const problem =
      findEntryProblem(this.image.geometry, entry, this.kindOfImage) ??
      this.findMisplacement(entry, clusterStart);
    return problem === undefined ? entry : `the L2 entry for offset ${clusterStart} ${problem}`;
  }

  private findMisplacement(entry: L2Entry, clusterStart: number): string | undefined {
    const { hostOffset, compressedBytes } = entry;
    if (compressedBytes === 0 && !hasHostCluster(entry)) return undefined;
    if (this.kindOfImage.hasDataFile)
      return hostOffset === clusterStart ? undefined : 'is not at its own offset in the data file';
    if (hostOffset >= this.image.nodes.file.size)
      return 'points past the end of the file, which may be truncated';
    return this.image.holdsMetadata(hostOffset, compressedBytes || 1)
      ? "points into the image's own tables"
      : undefined;
  }
}

function kindOf({ allocated, zero, copied }: L2Entry, subcluster: number): Kind {
  if ((zero >> subcluster) & 1) return Kind.zero;
  if (((allocated >> subcluster) & 1) === 0) return Kind.absent;
  return copied ? Kind.writableData : Kind.data;
}
