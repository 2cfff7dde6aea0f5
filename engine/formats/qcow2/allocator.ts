import { hasCode } from '../../../config/errors.js';
import { alignUp } from '../../block/offsets.js';
import { Mutex } from '../../concurrency.js';
import { Queue } from '../../queue.js';
import type { Frontier } from './frontier.js';
import { SECTOR_BYTES } from './geometry.js';
import type { OpenImage } from './image.js';
import type { Refcounts, Run } from './refcounts.js';

/** How many refcount slices one allocation searches before it takes new room. The search goes on with the next. */
const SEARCH_SLICES = 16;
const MAX_REMEMBERED_RUNS = 65536;

/** Clusters that lose one reference each. */
export interface Release extends Run {
  /** They held a table. */
  metadata: boolean;
}

export interface Room {
  hostOffset: number;
  clusterCount: number;
  zeroed: boolean;
}

/** Hands out the file's clusters, and takes them back. Freed ones go first. */
export class Allocator {
  private readonly mutex = new Mutex();
  /** Every free cluster below this one is in `freed`, or has no refcount block. */
  private searchFrom = 0;
  private freed = new Queue<Run>();
  private partlyUsed: Run | undefined;
  /** Where the next compressed data can go, inside a cluster that already has some. */
  private compressedTail: number | undefined;

  constructor(
    private readonly image: OpenImage,
    private readonly refcounts: Refcounts,
    private readonly frontier: Frontier,
    private readonly passesDiscards: boolean,
  ) {}

  /** At least one cluster, and up to `count` in a row. */
  allocate(count: number): Promise<Room> {
    return this.mutex.run(() => this.claim(count));
  }

  /** Exactly `count` clusters in a row, for a table. The caller writes them. */
  allocateTable(count: number): Promise<Room> {
    return this.mutex.run(async () => {
      const room = count === 1 ? await this.claim(1) : await this.extend(count);
      this.image.noteMetadata(room.hostOffset, count * this.image.geometry.clusterBytes);
      return room;
    });
  }

  /** Room for less than a cluster of compressed data, packed behind the last. Each cluster it touches counts it. */
  allocateBytes(length: number): Promise<number> {
    return this.mutex.run(async () => {
      const { geometry } = this.image;
      let offset = this.compressedTail;
      if (
        offset !== undefined &&
        (await this.refcounts.get(geometry.clusterAt(offset))) >= geometry.maxRefcount
      )
        offset = undefined;
      const clusterEnd = offset === undefined ? undefined : alignUp(offset, geometry.clusterBytes);
      if (offset === undefined || offset + length > clusterEnd!) {
        const { hostOffset } = await this.claim(1);
        if (offset === undefined || hostOffset !== clusterEnd) offset = hostOffset;
      }
      if (!geometry.isClusterAligned(offset)) {
        await this.refcounts.update(
          { first: geometry.clusterAt(offset), count: 1 },
          (refcount) => refcount + 1,
        );
      }
      this.compressedTail = geometry.isClusterAligned(offset + length) ? undefined : offset + length;
      return offset;
    });
  }

  /** Nothing on disk refers to these clusters for this reason any more, and no request still uses them. */
  release(release: Release): Promise<void> {
    return this.mutex.run(async () => {
      const { image } = this;
      if (image.damage !== undefined) throw image.damage;
      const freed: Run[] = [];
      await this.refcounts.update(release, (refcount, cluster) => {
        if (refcount === 0) throw image.fail(`cluster ${cluster} was in use, but its refcount is 0`);
        if (refcount > 1) return refcount - 1;
        if (!release.metadata && image.metadata.has(cluster))
          throw image.fail(`cluster ${cluster} is both data and a table`);
        image.metadata.delete(cluster);
        if (image.geometry.clusterAt(this.compressedTail ?? -1) === cluster) this.compressedTail = undefined;
        const last = freed.at(-1);
        if (last !== undefined && last.first + last.count === cluster) last.count++;
        else freed.push({ first: cluster, count: 1 });
        return 0;
      });
      for (const run of freed) await this.recycle(run);
    });
  }

  /** Gives back the room that the file grew by and never used. */
  trim(): Promise<void> {
    const { clusterBytes } = this.image.geometry;
    const end = this.frontier.cluster * clusterBytes;
    const tail = this.compressedTail ?? 0;
    return this.frontier.space.trim(tail > end - clusterBytes ? alignUp(tail, SECTOR_BYTES) : end);
  }

  private async claim(count: number): Promise<Room> {
    if (this.image.damage !== undefined) throw this.image.damage;
    try {
      return (await this.reuse(count, SEARCH_SLICES)) ?? (await this.extend(count));
    } catch (error) {
      const room = hasCode(error, 'ENOSPC', 'EDQUOT', 'EFBIG') && (await this.reuse(count, Infinity));
      if (!room) throw error;
      return room;
    }
  }

  private async extend(count: number): Promise<Room> {
    const searchedAll = this.searchFrom === this.frontier.cluster;
    const hostOffset = (await this.frontier.advance(count)).first * this.image.geometry.clusterBytes;
    if (searchedAll) this.searchFrom = this.frontier.cluster;
    return { hostOffset, clusterCount: count, zeroed: hostOffset >= this.frontier.space.zeroedFrom };
  }

  private async reuse(count: number, slices: number): Promise<Room | undefined> {
    const run = this.takeFreed(count) ?? (await this.search(count, slices));
    if (run === undefined) return undefined;
    const { image } = this;
    const [hostOffset, length] = [
      run.first * image.geometry.clusterBytes,
      run.count * image.geometry.clusterBytes,
    ];
    if (image.holdsMetadata(hostOffset, length))
      throw image.fail(`a table near offset ${hostOffset} has a refcount of 0`);
    // A crash can leave refcounts, and gaps between them, past the end of the file.
    await this.frontier.space.provide(hostOffset, hostOffset + length);
    await this.refcounts.update(run, () => 1);
    return { hostOffset, clusterCount: run.count, zeroed: false };
  }

  private takeFreed(count: number): Run | undefined {
    const run = this.partlyUsed ?? this.freed.shift();
    if (run === undefined) return undefined;
    this.partlyUsed = run.count > count ? { first: run.first + count, count: run.count - count } : undefined;
    return { first: run.first, count: Math.min(count, run.count) };
  }

  private async search(count: number, slices: number): Promise<Run | undefined> {
    for (let searched = 0; searched < slices && this.searchFrom < this.frontier.cluster; searched++) {
      const run = await this.refcounts.findFree(this.searchFrom, this.frontier.cluster, count);
      this.searchFrom = run.first + run.count;
      if (run.count > 0) return run;
    }
    return undefined;
  }

  private async recycle({ first, count }: Run): Promise<void> {
    const { geometry, nodes } = this.image;
    if (this.passesDiscards) {
      const offset = first * geometry.clusterBytes;
      // Only a hint, and the clusters are free either way.
      await nodes.file
        .discard(offset, Math.min(count * geometry.clusterBytes, nodes.file.size - offset))
        .catch(() => undefined);
    }
    // The search will come by the rest.
    if (first < this.searchFrom) this.freed.push({ first, count: Math.min(count, this.searchFrom - first) });
    if (this.freed.length > MAX_REMEMBERED_RUNS) {
      this.freed = new Queue();
      this.partlyUsed = undefined;
      this.searchFrom = 0;
    }
  }
}
