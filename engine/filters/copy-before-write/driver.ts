import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { type BitmapMemory, DirtyBits } from '../../block/bitmaps/dirty-bits.js';
import type { DriverContext, DriverDefinition, Extent } from '../../block/driver.js';
import { Backlog, type BacklogRecord, type Range } from '../../jobs/backlog.js';
import {
  createFilterState,
  DEFAULT_GRANULE_BYTES,
  filterAccess,
  type FilterState,
  granuleFor,
} from '../../jobs/filter.js';
import { InterceptingFilter } from '../../jobs/intercepting-filter.js';

type Context = DriverContext<OptionsOf<'copy-before-write'>>;

export interface SnapshotState extends FilterState {
  /** What snapshot-access may read. Missing in a backup job's filter. */
  readable?: BacklogRecord;
}

/**
 * Saves old data in a target before a client changes it. The backlog is what has not been saved yet. A granule
 * leaves it only once the target has it, under the exclusive lock, so a change that finds none of its granules
 * there needs no lock. Readers of the old data hold the lock shared while they read from the source.
 */
export class CopyBeforeWrite extends InterceptingFilter {
  readonly readable: Backlog | undefined;
  private readonly failsClients: boolean;
  private readonly log: Context['thread']['log'];

  constructor(context: Context, state: SnapshotState) {
    super(context, state);
    this.readable = state.readable && new Backlog(state.readable);
    this.failsClients = context.options['on-cbw-error'] !== 'break-snapshot';
    this.log = context.thread.log;
  }

  work(start: number, end: number): Promise<number> {
    const topOnly = this.state.baseDepth !== undefined;
    return this.lock.hold('exclusive', start, end - start, async () => {
      let chargedBytes = 0;
      for (const [first, last] of this.backlog.runs(start, end)) {
        // A client may have changed the range since, without saving it.
        this.checkUnbroken();
        const dataBytes = await this.copy(first, last, topOnly);
        // A reader of the target may have found the range missing, and be reading it from the source.
        if (this.target.children.backing === this.child) await this.target.driver.awaitRequests?.();
        this.backlog.delete(first, last);
        this.signals.addDone(last - first);
        chargedBytes += topOnly ? dataBytes : last - first;
      }
      return chargedBytes;
    });
  }

  readSnapshot(offset: number, buffer: IoBuffer): Promise<void> {
    const end = offset + buffer.length;
    return this.inSnapshot(offset, end, async () => {
      for (let start = offset; start < end;) {
        const unsaved = this.backlog.has(start);
        const next = this.backlog.find(start, end, !unsaved);
        await (unsaved ? this.child : this.target).read(start, buffer.slice(start - offset, next - start));
        start = next;
      }
    });
  }

  snapshotStatus(offset: number, length: number): Promise<Extent> {
    const readableEnd = Math.max(
      offset + 1,
      this.readable?.find(offset, offset + length, false) ?? offset + length,
    );
    return this.inSnapshot(offset, readableEnd, async () => {
      const unsaved = this.backlog.has(offset);
      const next = this.backlog.find(offset, readableEnd, !unsaved);
      const extent = await (unsaved ? this.child : this.target).blockStatus(offset, next - offset);
      return { length: extent.length, data: extent.data, zero: extent.zero };
    });
  }

  /** The reader is done with a range: it need not be saved any more, and its copy can go. */
  async discardSnapshot(offset: number, length: number): Promise<void> {
    const [start, end] = this.backlog.narrow(offset, offset + length);
    if (start >= end) return;
    await this.lock.hold('exclusive', start, end - start, async () => {
      this.readable?.delete(start, end);
      this.backlog.delete(start, end);
      await this.target.discard(start, end - start);
    });
  }

  protected change<T>(offset: number, length: number, request: () => Promise<T>): Promise<T> {
    const end = offset + length;
    if (this.backlog.find(offset, end) === end || this.signals.is('broken')) return request();
    return this.save(this.backlog.widen(offset, end)).then(request);
  }

  private async save(range: Range): Promise<void> {
    try {
      await this.work(...range);
    } catch (error) {
      // It may have broken while this request waited for the lock. Nothing needs saving then.
      if (this.signals.is('broken')) return;
      if (this.failsClients) throw error;
      this.signals.set('broken', true);
      this.log.error(
        { node: this.child.name },
        EngineError.from(error, 'Old data is no longer kept').message,
      );
    }
  }

  private inSnapshot<T>(start: number, end: number, request: () => Promise<T>): Promise<T> {
    return this.lock.hold('shared', start, end - start, async () => {
      this.checkUnbroken();
      if (this.readable !== undefined && this.readable.find(start, end, false) < end) {
        throw new EngineError('EACCES', 'This part of the snapshot was discarded, or is not in its bitmap.');
      }
      const result = await request();
      // Once it is broken, clients write without the lock.
      this.checkUnbroken();
      return result;
    });
  }

  private checkUnbroken(): void {
    if (!this.signals.is('broken')) return;
    throw new EngineError(
      'EACCES',
      `The old data of node "${this.child.name}" could not be saved, and is lost.`,
    );
  }
}

function createState({ options, children, objects }: Context): SnapshotState {
  const { size } = children.file!;
  const granuleBytes = granuleFor(
    children.target!,
    Math.max(DEFAULT_GRANULE_BYTES, options['min-cluster-size'] ?? 0),
  );
  const [backlog, readable] = [Backlog.create(size, granuleBytes), Backlog.create(size, granuleBytes)];
  const bitmap = objects?.bitmap as BitmapMemory | undefined;
  if (bitmap === undefined) backlog.add(0, size);
  else backlog.addDirty(new DirtyBits(bitmap));
  for (const run of backlog.runs(0, size)) readable.add(...run);
  return { ...createFilterState(backlog), readable: readable.record };
}

function open(
  context: Context,
  previous?: SnapshotState,
): Promise<{ driver: CopyBeforeWrite; shared: SnapshotState }> {
  const { file, target } = context.children;
  const shared = previous ?? (context.objects?.state as SnapshotState | undefined) ?? createState(context);
  if (file === target || target!.size < file!.size || file!.size !== shared.backlog.sizeBytes) {
    throw new EngineError(
      'EINVAL',
      `Node "${context.name}": its file must keep its size, and its target must be another node, at least as large.`,
    );
  }
  return Promise.resolve({ driver: new CopyBeforeWrite(context, shared), shared });
}

export const copyBeforeWrite: DriverDefinition<OptionsOf<'copy-before-write'>, SnapshotState> = {
  childRoles: ['file', 'target'],
  // The target may be an overlay of the source, which reads as the source did for as long as the filter is there.
  childAccess: (role, access) => ({ ...filterAccess(role, access), sparesOverlays: role === 'file' }),
  open,
  reopen: open,
  attach: (context, shared) => new CopyBeforeWrite(context, shared),
};
