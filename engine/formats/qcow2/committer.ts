import { EngineError } from '../../../config/errors.js';
import type { TableChanges } from '../../block/mapped/table-cache.js';
import { coalesce, concurrently } from '../../concurrency.js';
import type { Allocator, Release } from './allocator.js';
import { POINTER_BYTES, SECTOR_BYTES } from './geometry.js';
import { writeHeaderFields } from './header.js';
import type { OpenImage } from './image.js';
import type { PointerChanges } from './pointer-table.js';
import type { SlicedTables } from './sliced-tables.js';

const PARALLEL_WRITES = 32;
/** How long changed tables, and freed clusters, may wait for a flush that the client does not send. */
const Patience = { changesMs: 30_000, releasesMs: 1000 } as const;
/** This many waiting runs, or bytes, bring that flush on at once. */
const Backlog = { runs: 16384, bytes: 64 * 1024 * 1024 } as const;

type Write = () => Promise<void>;
type HeaderGroup = 'refcountTable' | 'sizeAndL1';

/**
 * The only writer of the tables, in an order that leaves at worst leaked clusters whenever the power fails:
 * whatever a pointer relies on is durable before the pointer is written, and a refcount falls only once the
 * pointer's removal is durable.
 */
export class Committer {
  /** The disk's size, to be recorded. */
  size: number;
  /** Makes every change so far durable. */
  readonly commit = coalesce(() => this.commitNow());
  private readonly reclaim = coalesce(() => this.reclaimNow());
  /** Releases whose pointers may still be on disk. */
  private pending: Release[] = [];
  private pendingClusters = 0;
  /** Releases whose pointers are gone from the disk. */
  private committed: Release[] = [];
  /** A write of these failed, so the disk may hold either their old values or their new ones. */
  private readonly doubtful = new Set<HeaderGroup>();
  private timer: NodeJS.Timeout | undefined;
  private timerMs = Infinity;
  private closed = false;

  constructor(
    private readonly image: OpenImage,
    private readonly tables: SlicedTables,
    private readonly refcounts: SlicedTables,
    private readonly allocator: Allocator,
  ) {
    this.size = image.header.size;
  }

  get isBacklogged(): boolean {
    return this.pending.length >= Backlog.runs;
  }

  /** Call it after changing a table. */
  noteChange(): void {
    this.flushWithin(Patience.changesMs);
  }

  /** Takes a reference from every cluster of a range of the file. The pointer must be gone from memory already. */
  release(offset: number, length: number, metadata = false): void {
    if (length === 0) return;
    const { geometry } = this.image;
    const first = geometry.clusterAt(offset);
    const count = geometry.clustersFor(offset + length) - first;
    const last = this.pending.at(-1);
    if (last?.metadata === metadata && last.first + last.count === first) last.count += count;
    else this.pending.push({ first, count, metadata });
    this.pendingClusters += count;
    const isUrgent = this.isBacklogged || this.pendingClusters * geometry.clusterBytes >= Backlog.bytes;
    this.flushWithin(isUrgent ? 0 : Patience.releasesMs);
  }

  /** For a cache that needs room. */
  async writeBack(): Promise<void> {
    if (this.image.damage !== undefined) throw this.image.damage;
    await this.commit();
  }

  /** Commits, and then frees what that allows. */
  async flush(): Promise<void> {
    await this.commit();
    await this.reclaim();
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.timer);
    try {
      await this.flush();
      if (this.refcounts.hasChanges) await this.commit();
      if (this.image.damage === undefined) await this.allocator.trim();
    } finally {
      // A flush that the timer began may still be freeing clusters, in caches that are about to go.
      await this.reclaim().catch(() => undefined);
      await this.image.marked;
    }
  }

  /** Whether the disk, as the file describes it, differs from the one that clients see. */
  private get mapsDifferently(): boolean {
    return this.tables.hasChanges || this.size !== this.image.header.size;
  }

  private flushWithin(delayMs: number): void {
    if (delayMs >= this.timerMs || this.closed) return;
    clearTimeout(this.timer);
    this.timerMs = delayMs;
    this.timer = setTimeout(() => {
      this.timerMs = Infinity;
      const hasReleases = this.pending.length + this.committed.length > 0;
      if (!this.mapsDifferently && !this.refcounts.hasChanges && !hasReleases) return;
      this.flush().catch((error: unknown) => {
        this.image.log.warn(
          {},
          EngineError.from(error, `Cannot write the tables of ${this.image.file.name}`).message,
        );
      });
    }, delayMs).unref();
  }

  private async commitNow(): Promise<void> {
    const { image, tables, refcounts } = this;
    if (image.damage !== undefined) return this.flushDamaged(image.damage);
    // Taken in one go, so that they agree with each other however the tables change meanwhile.
    const [blocks, slices] = [refcounts.cache.takeChanges(), tables.cache.takeChanges()];
    const [refcountTable, l1] = [refcounts.pointers.takeChanges(), tables.pointers.takeChanges()];
    const releases = this.pending;
    this.pending = [];
    this.pendingClusters = 0;
    const blockWrites = this.sliceWrites(refcounts, blocks);
    const laterStages = [
      ...this.refcountTableStages(refcountTable),
      this.headerWrites('refcountTable', {
        refcountTableOffset: refcounts.pointers.hostOffset,
        refcountTableClusters: image.geometry.clustersFor(refcounts.pointers.entryCount * POINTER_BYTES),
      }),
      // A new L2 table was zeroed or copied when it was made, so its slices and its L1 entry need no order.
      [...this.sliceWrites(tables, slices), ...this.pointerWrites(l1.writes)],
      this.headerWrites('sizeAndL1', {
        size: this.size,
        l1Offset: tables.pointers.hostOffset,
        l1EntryCount: tables.pointers.entryCount,
      }),
    ];
    let written = false;
    try {
      // This stage's flush also covers the data, and the new tables, that the later ones point to.
      await image.nodes.dataFile?.flush();
      await this.runStage(blockWrites);
      for (const stage of laterStages) if (stage.length > 0) await this.runStage(stage);
      written = true;
    } finally {
      for (const changes of [blocks, slices, refcountTable, l1]) changes.finish(written);
      if (written) this.committed = this.committed.concat(releases);
      else this.pending = releases.concat(this.pending);
    }
  }

  /** Writes made in place can still be made durable, but any that needed the tables are lost. */
  private async flushDamaged(damage: Error): Promise<void> {
    await this.image.nodes.dataFile?.flush();
    await this.image.file.flush();
    if (this.mapsDifferently) throw damage;
  }

  private async runStage(writes: Write[]): Promise<void> {
    await concurrently(PARALLEL_WRITES, async (add) => {
      for (const write of writes) await add(write());
    });
    await this.image.file.flush();
  }

  private sliceWrites(owner: SlicedTables, { slices }: TableChanges): Write[] {
    return slices.map(({ key, buffer }) => {
      const offset = owner.placeOf(key);
      return () => this.image.nodes.file.write(offset, buffer);
    });
  }

  /** A new refcount block may be counted by an earlier new one, so the table in use changes a sector at a time. */
  private refcountTableStages({ writes }: PointerChanges): Write[][] {
    const isInUse = this.refcounts.pointers.hostOffset === this.image.header.refcountTableOffset;
    if (!isInUse && !this.doubtful.has('refcountTable')) return [this.pointerWrites(writes)];
    return writes
      .flatMap(({ offset, bytes }) =>
        Array.from({ length: bytes.length / SECTOR_BYTES }, (_, index) => ({
          offset: offset + index * SECTOR_BYTES,
          bytes: bytes.subarray(index * SECTOR_BYTES, (index + 1) * SECTOR_BYTES),
        })),
      )
      .sort((a, b) => a.offset - b.offset)
      .map((sector) => this.pointerWrites([sector]));
  }

  private pointerWrites(writes: PointerChanges['writes']): Write[] {
    return writes.map(
      ({ offset, bytes }) =>
        () =>
          this.image.file.write(offset, bytes),
    );
  }

  private headerWrites(group: HeaderGroup, fields: Record<string, number>): Write[] {
    const { header, file } = this.image;
    const isSame = Object.entries(fields).every(
      ([name, value]) => header[name as keyof typeof header] === value,
    );
    if (isSame && !this.doubtful.has(group)) return [];
    return [
      async () => {
        this.doubtful.add(group);
        await writeHeaderFields(file, { ...header, ...fields }, group);
        await file.flush();
        this.doubtful.delete(group);
        Object.assign(header, fields);
      },
    ];
  }

  private async reclaimNow(): Promise<void> {
    if (this.committed.length === 0 || this.image.damage !== undefined) return;
    const releases = this.committed;
    this.committed = [];
    await this.image.host.quiesce();
    this.noteChange();
    // After a failure the rest stay leaked, which is safe. Trying one again could count it down twice.
    for (const release of releases) await this.allocator.release(release);
  }
}
