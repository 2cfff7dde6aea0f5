import { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { Allocation, ClearMode, FormatWriter } from '../../block/mapped/format.js';
import { alignDown, alignUp } from '../../block/offsets.js';
import type { Allocator, Room } from './allocator.js';
import type { Committer } from './committer.js';
import { EMPTY_ENTRY, hasHostCluster, type L2Entry, subclusterMask } from './entries.js';
import { POINTER_BYTES, SECTOR_BYTES } from './geometry.js';
import { Autoclear, Limit } from './header.js';
import type { OpenImage } from './image.js';
import type { L2Tables } from './l2-tables.js';

export interface WriterOptions {
  /** The image has a backing file, or names one, so a missing cluster does not mean zeroes. */
  isOverlay: boolean;
  passesDiscards: boolean;
}

/** Decides how writes, zeroing and resizing change the L1 and L2 tables. */
export class Qcow2Writer implements FormatWriter {
  readonly storeCompressed: FormatWriter['storeCompressed'];
  private readonly tablesInTheMaking = new Map<number, Promise<void>>();

  constructor(
    private readonly image: OpenImage,
    private readonly tables: L2Tables,
    private readonly allocator: Allocator,
    private readonly committer: Committer,
    private readonly options: WriterOptions,
  ) {
    if (image.nodes.dataFile === undefined)
      this.storeCompressed = (offset, stored) => this.storeInFile(offset, stored);
  }

  async allocate(offset: number, wanted: number): Promise<Allocation> {
    await this.ownTable(offset);
    const length = this.tables.lengthInSlice(offset, wanted);
    const entries = await this.tables.read(offset, length);
    const firstOwned = entries.findIndex(isOwned);
    if (firstOwned === 0) return this.allocateInCluster(offset, length, entries[0]!);
    return this.allocateClusters(offset, length, firstOwned < 0 ? entries : entries.slice(0, firstOwned));
  }

  canClear(mode: ClearMode): boolean {
    // Version 2 has no zero flag.
    return this.image.header.version === 3 || (mode !== 'zero' && !this.options.isOverlay);
  }

  async clear(offset: number, length: number, mode: ClearMode): Promise<number> {
    const { header, nodes } = this.image;
    if (!this.canClear(mode)) return 0;
    if (nodes.dataFile === undefined || (header.autoclear & Autoclear.dataFileRaw) === 0n) {
      return this.clearEntries(offset, length, mode !== 'zero', this.options.isOverlay);
    }
    // The data file has to read the same without the tables.
    const inFile = Math.min(length, nodes.dataFile.size - offset);
    if (inFile > 0)
      await nodes.dataFile.writeZeroes(offset, inFile, {
        mayUnmap: mode !== 'zero' && this.options.passesDiscards,
      });
    return length;
  }

  async prepareSize(wanted: number): Promise<number> {
    const { geometry, header, file, nodes } = this.image;
    const { pointers } = this.tables;
    const size = alignUp(wanted, SECTOR_BYTES);
    const entryCount = geometry.l1EntriesFor(size);
    if (header.version === 2 && header.snapshotCount > 0) {
      throw new EngineError(
        'ENOTSUP',
        `${file.name} has snapshots, so as a version 2 image it cannot be resized.`,
      );
    }
    if (entryCount * POINTER_BYTES > Limit.l1Bytes || !Number.isSafeInteger(size)) {
      throw new EngineError(
        'EFBIG',
        `${file.name} cannot have ${size} bytes with clusters of ${geometry.clusterBytes}.`,
      );
    }
    if (header.autoclear & Autoclear.dataFileRaw) await nodes.dataFile?.grow(size);
    if (entryCount <= pointers.entryCount) return size;
    const [oldOffset, oldBytes] = [pointers.hostOffset, pointers.entryCount * POINTER_BYTES];
    const clusterCount = geometry.clustersFor(entryCount * POINTER_BYTES);
    const fits = clusterCount === geometry.clustersFor(oldBytes);
    pointers.grow(
      entryCount,
      fits ? oldOffset : (await this.allocator.allocateTable(clusterCount)).hostOffset,
    );
    if (!fits) this.committer.release(oldOffset, oldBytes, true);
    return size;
  }

  async setSize(size: number): Promise<void> {
    const { geometry, header, nodes } = this.image;
    const oldSize = this.committer.size;
    this.committer.size = size;
    this.committer.noteChange();
    if (size >= oldSize) return;
    // Otherwise a crash could leave a disk of the old size with holes in it.
    await this.committer.commit();
    const end = alignUp(oldSize, geometry.clusterBytes);
    for (let at = alignUp(size, geometry.clusterBytes); at < end;)
      at += await this.clearEntries(at, end - at, true, false);
    if (header.autoclear & Autoclear.dataFileRaw && nodes.dataFile !== undefined)
      await this.clear(size, oldSize - size, 'unmap');
  }

  flush(): Promise<void> {
    return this.committer.flush();
  }

  /** For subclusters, or a zeroed cluster, whose room is already ours. */
  private async allocateInCluster(offset: number, length: number, entry: L2Entry): Promise<Allocation> {
    const { geometry, nodes } = this.image;
    const { subclusterBytes } = geometry;
    const clusterStart = alignDown(offset, geometry.clusterBytes);
    const first = Math.floor((offset - clusterStart) / subclusterBytes);
    const limit = Math.min(
      geometry.subclusterCount,
      Math.ceil((offset + length - clusterStart) / subclusterBytes),
    );
    let end = first + 1;
    while (end < limit && ((entry.allocated >> end) & 1) === 0) end++;
    await (nodes.dataFile ?? nodes.file).grow(entry.hostOffset + end * subclusterBytes);
    const mask = subclusterMask(first, end);
    return {
      start: clusterStart + first * subclusterBytes,
      end: clusterStart + end * subclusterBytes,
      hostOffset: entry.hostOffset + first * subclusterBytes,
      zeroed: false,
      commit: () =>
        this.update(offset, (now) => ({ ...now, allocated: now.allocated | mask, zero: now.zero & ~mask })),
      abort: () => undefined,
    };
  }

  /** For clusters that are missing, compressed, or shared with a snapshot. */
  private async allocateClusters(offset: number, length: number, candidates: L2Entry[]): Promise<Allocation> {
    const { clusterBytes, subclusterBytes } = this.image.geometry;
    const base = alignDown(offset, clusterBytes);
    const room = await this.findRoom(base, candidates.length);
    const olds = candidates.slice(0, room.clusterCount);
    // A cluster that has data elsewhere moves whole.
    const unitOf = (old: L2Entry): number => (hasStorage(old) ? clusterBytes : subclusterBytes);
    const start = alignDown(offset, unitOf(olds[0]!));
    const end = alignUp(Math.min(offset + length, base + olds.length * clusterBytes), unitOf(olds.at(-1)!));
    const entries = olds.map((old, index) => {
      const allocated = this.maskOf(base + index * clusterBytes, start, end);
      return {
        hostOffset: room.hostOffset + index * clusterBytes,
        copied: true,
        compressedBytes: 0,
        allocated,
        zero: old.zero & ~allocated,
      };
    });
    return {
      start,
      end,
      hostOffset: room.hostOffset + start - base,
      zeroed: room.zeroed,
      commit: () => this.replace(base, olds, entries),
      abort: () => {
        if (this.image.nodes.dataFile === undefined)
          this.committer.release(room.hostOffset, room.clusterCount * clusterBytes);
      },
    };
  }

  private async findRoom(offset: number, clusterCount: number): Promise<Room> {
    const { geometry, nodes } = this.image;
    if (nodes.dataFile === undefined) return this.allocator.allocate(clusterCount);
    await nodes.dataFile.grow(offset + clusterCount * geometry.clusterBytes);
    return { hostOffset: offset, clusterCount, zeroed: false };
  }

  private async storeInFile(offset: number, stored: IoBuffer): Promise<void> {
    await this.ownTable(offset);
    const olds = await this.tables.read(offset, 1);
    const hostOffset = await this.allocator.allocateBytes(stored.length);
    try {
      await this.image.nodes.file.grow(hostOffset + stored.length);
      await this.image.nodes.file.write(hostOffset, stored);
      await this.replace(offset, olds, [{ ...EMPTY_ENTRY, hostOffset, compressedBytes: stored.length }]);
    } catch (error) {
      this.committer.release(hostOffset, stored.length);
      throw error;
    }
  }

  /** Clears as much of a range as one slice maps. `masks` asks for zero flags even where nothing is allocated. */
  private async clearEntries(
    offset: number,
    wanted: number,
    frees: boolean,
    masks: boolean,
  ): Promise<number> {
    const { geometry, nodes } = this.image;
    if (!masks && !this.tables.hasTable(offset)) return (await this.tables.map(offset, wanted)).length;
    await this.ownTable(offset);
    const base = alignDown(offset, geometry.clusterBytes);
    const limit = offset + this.tables.lengthInSlice(offset, wanted);
    const olds = await this.tables.read(offset, limit - offset);
    const entries: L2Entry[] = [];
    for (const old of olds) {
      const entry = this.cleared(
        old,
        this.maskOf(base + entries.length * geometry.clusterBytes, offset, limit),
        frees,
        masks,
      );
      if (entry === undefined) break;
      entries.push(entry);
    }
    if (entries.some((entry, index) => entry !== olds[index])) await this.replace(base, olds, entries);
    const length = Math.max(0, Math.min(limit, base + entries.length * geometry.clusterBytes) - offset);
    // At once, since the same room serves the next write here.
    const inDataFile =
      frees && this.options.passesDiscards ? Math.min(length, (nodes.dataFile?.size ?? 0) - offset) : 0;
    if (inDataFile > 0) await nodes.dataFile!.discard(offset, inDataFile);
    if (this.committer.isBacklogged) await this.committer.flush();
    return length;
  }

  /** `old` itself if it need not change, and undefined for part of a compressed cluster. */
  private cleared(old: L2Entry, mask: number, frees: boolean, masks: boolean): L2Entry | undefined {
    const isWhole = mask === subclusterMask(0, this.image.geometry.subclusterCount);
    if (old.compressedBytes > 0 && !isWhole) return undefined;
    if (isWhole && hasStorage(old) && (frees || !isOwned(old)))
      return { ...EMPTY_ENTRY, zero: masks ? mask : 0 };
    if (!masks && (old.allocated & mask) === 0) return old;
    return (old.zero & mask) === mask
      ? old
      : { ...old, allocated: old.allocated & ~mask, zero: old.zero | mask };
  }

  /** The subclusters of the cluster at `clusterStart` that lie between `start` and `end`. */
  private maskOf(clusterStart: number, start: number, end: number): number {
    const { subclusterBytes, subclusterCount } = this.image.geometry;
    const indexOf = (offset: number): number =>
      Math.max(0, Math.min(subclusterCount, (offset - clusterStart) / subclusterBytes));
    return subclusterMask(indexOf(start), indexOf(end));
  }

  /** Puts `entries` in place of `olds`, and gives up the room that only the old ones had. */
  private async replace(offset: number, olds: L2Entry[], entries: L2Entry[]): Promise<void> {
    await this.tables.write(offset, entries);
    this.committer.noteChange();
    if (this.image.nodes.dataFile !== undefined) return;
    entries.forEach((entry, index) => {
      const old = olds[index]!;
      if (hasStorage(old) && old.hostOffset !== entry.hostOffset)
        this.committer.release(old.hostOffset, old.compressedBytes || 1);
    });
  }

  private async update(offset: number, change: (entry: L2Entry) => L2Entry): Promise<void> {
    await this.tables.update(offset, change);
    this.committer.noteChange();
  }

  /** Makes sure that the L2 table for `offset` exists, and that no snapshot shares it. */
  private ownTable(offset: number): Promise<void> | undefined {
    const index = this.image.geometry.l1IndexAt(offset);
    if (this.tables.hasTable(offset) && this.tables.pointers.isCopied(index)) return undefined;
    let making = this.tablesInTheMaking.get(index);
    if (making === undefined) {
      making = this.makeTable(index).finally(() => this.tablesInTheMaking.delete(index));
      this.tablesInTheMaking.set(index, making);
    }
    return making;
  }

  private async makeTable(index: number): Promise<void> {
    const { geometry, buffers, nodes } = this.image;
    const oldOffset = this.tables.pointers.offsetAt(index);
    const { hostOffset, zeroed } = await this.allocator.allocateTable(1);
    try {
      if (oldOffset !== 0 || !zeroed) {
        await buffers.borrow(geometry.clusterBytes, async (table) => {
          if (oldOffset === 0) table.zero();
          else await nodes.file.read(oldOffset, table);
          await nodes.file.write(hostOffset, table);
        });
      }
    } catch (error) {
      this.committer.release(hostOffset, geometry.clusterBytes, true);
      throw error;
    }
    this.tables.pointers.set(index, hostOffset, true);
    this.committer.noteChange();
    if (oldOffset !== 0) this.committer.release(oldOffset, geometry.clusterBytes, true);
  }
}

function hasStorage(entry: L2Entry): boolean {
  return entry.compressedBytes > 0 || hasHostCluster(entry);
}

function isOwned(entry: L2Entry): boolean {
  return entry.copied && hasHostCluster(entry);
}
