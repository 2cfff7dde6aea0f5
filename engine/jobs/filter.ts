import { EngineError } from '../../config/errors.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { Access, DriverContext, DriverDefinition, Extent } from '../block/driver.js';
import type { BlockNode } from '../block/node.js';
import { SharedLock } from '../block/shared-lock.js';
import { PassThrough } from '../filters/pass-through.js';
import { Backlog, type BacklogRecord } from './backlog.js';
import { copyRange, type CopySource, type CopyTarget } from './copy.js';
import { JobSignals } from './signals.js';

/** The usual size of a job's requests. */
export const CHUNK_BYTES = 1024 * 1024;
export const DEFAULT_GRANULE_BYTES = 64 * 1024;
export const MAX_PARALLEL_REQUESTS = 64;
const MAX_CLUSTER_BYTES = 2 * 1024 * 1024;
const LOCK_STRIPES = 512;

export interface CopyRules {
  /** Only what lies fewer than this many backing links down is copied. Default: all. */
  baseDepth?: number | undefined;
  compress?: boolean | undefined;
  /** Zeroing the target must not free its space. */
  keepsSpace?: boolean | undefined;
  /** The target lacks the data around a write, so it can only be given whole granules. */
  needsWholeGranules?: boolean | undefined;
}

/** What the instances of a job's filter have in common. It outlives them, so that they can be reopened. */
export interface FilterState extends CopyRules {
  backlog: BacklogRecord;
  signals: SharedArrayBuffer;
  lock: SharedArrayBuffer;
}

export function createFilterState(backlog: Backlog, rules: CopyRules = {}): FilterState {
  const lock = SharedLock.createMemory(LOCK_STRIPES);
  return { ...rules, backlog: backlog.record, signals: new JobSignals().memory, lock };
}

/** Copying less than a cluster would have the target fill the rest from its own backing file, or with zeroes. */
export function granuleFor(target: BlockNode, leastBytes = DEFAULT_GRANULE_BYTES): number {
  const clusterBytes = target.driver.clusterSizeBytes ?? 1;
  const isUsable = clusterBytes <= MAX_CLUSTER_BYTES && Number.isInteger(Math.log2(clusterBytes));
  return Math.max(leastBytes, isUsable ? clusterBytes : 1);
}

/** A failure of the target. Any other counts as one of the source. */
export class TargetError extends EngineError {
  static readonly rethrow = (error: unknown): never => {
    const { code, message } = EngineError.from(error);
    throw new TargetError(code, message, { cause: error });
  };
}

/**
 * The node that a job puts above its source. Clients and the job both go through it, so one drain stops both, and
 * nobody can be held back by a drain while it has a part of the lock.
 */
export abstract class JobFilter extends PassThrough {
  readonly backlog: Backlog;
  readonly signals: JobSignals;
  readonly target: BlockNode;
  protected readonly lock: SharedLock;
  protected readonly buffers: BufferPool;

  constructor(
    { thread, children }: DriverContext<unknown>,
    readonly state: FilterState,
  ) {
    super(children.file!);
    // Copying an image's own data into it changes nothing that a dirty bitmap should record.
    this.target = children.target ?? this.child.unrecorded();
    this.backlog = new Backlog(state.backlog);
    this.signals = new JobSignals(state.signals);
    this.lock = new SharedLock(thread, state.lock);
    this.buffers = thread.aio.buffers;
  }

  /**
   * Works off the backlog in a range of whole granules. What fails stays in it.
   * Resolves to the bytes that count against the speed limit.
   */
  abstract work(start: number, end: number): Promise<number>;

  /** Whether the job has no data to move for such an extent, and so may take it in large steps. */
  isLight(extent: Extent): boolean {
    return extent.zero || !this.isAboveBase(extent);
  }

  isAboveBase({ depth = 0 }: Extent): boolean {
    return depth < (this.state.baseDepth ?? Infinity);
  }

  protected override resize(): Promise<void> {
    const message = `Node "${this.child.name}" cannot be resized while it is being copied.`;
    return Promise.reject(new EngineError('EBUSY', message));
  }

  /** Makes the target read as the source does. Resolves to the bytes of data that were written. */
  protected async copy(start: number, end: number, topOnly = false): Promise<number> {
    const { child, target, state } = this;
    let dataBytes = 0;
    // Reading a small hole costs less than asking where the holes are.
    const asksStatus = topOnly || end - start > CHUNK_BYTES;
    const from: CopySource = {
      size: child.size,
      read: (offset, buffer) => child.read(offset, buffer),
      blockStatus: (offset, length) =>
        asksStatus ? child.blockStatus(offset, length) : Promise.resolve({ length, data: true, zero: false }),
    };
    const write: CopyTarget['write'] = (offset, buffer) => {
      dataBytes += buffer.length;
      const writing = state.compress ? target.writeCompressed(offset, buffer) : target.write(offset, buffer);
      return writing.catch(TargetError.rethrow);
    };
    const writeZeroes: CopyTarget['writeZeroes'] = (offset, length) =>
      this.zeroTarget(offset, length).catch(TargetError.rethrow);
    const options = {
      start,
      end,
      topOnly,
      unitBytes: this.backlog.granuleBytes,
      zeroes: 'unmap',
      compress: false,
      parallelRequests: 1,
      inOrder: false,
      onProgress: () => undefined,
    } as const;
    await copyRange(from, { write, writeCompressed: write, writeZeroes }, options, this.buffers);
    return dataBytes;
  }

  /** Leaves a hole as it is: zeroing it would allocate it, unless the target has `discard=unmap`. */
  private async zeroTarget(offset: number, length: number): Promise<void> {
    const mayUnmap = this.state.keepsSpace !== true;
    if (mayUnmap) {
      const { zero, depth = 0, absent = false, ...extent } = await this.target.blockStatus(offset, length);
      if (zero && extent.length === length && depth === 0 && !absent) return;
    }
    await this.target.writeZeroes(offset, length, { mayUnmap });
  }
}

/** A filter that nobody uses claims nothing, so it can be opened before it takes its place and closed after. */
export function filterAccess(role: string, { read, write }: Access): Access {
  return { read, write: role === 'target' ? read : write, exclusive: read };
}

/** For a filter that only a job makes. The job gives it its state as the object `state`. */
export function defineJobFilter(
  Filter: new (context: DriverContext<unknown>, state: FilterState) => JobFilter,
  childAccess: NonNullable<DriverDefinition['childAccess']>,
): DriverDefinition {
  const attach = (context: DriverContext<unknown>): JobFilter =>
    new Filter(context, context.objects!.state as FilterState);
  return {
    childRoles: ['file', 'target'],
    childAccess,
    open: (context) => Promise.resolve({ driver: attach(context), shared: undefined }),
    attach,
  };
}
