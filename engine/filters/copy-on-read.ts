import { EngineError } from '../../config/errors.js';
import type { OptionsOf } from '../../config/schemas/blockdev.js';
import type { IoBuffer } from '../aio/buffer.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { DriverContext, DriverDefinition, Extent } from '../block/driver.js';
import type { BlockNode } from '../block/node.js';
import { alignDown, alignUp } from '../block/offsets.js';
import { SharedLock } from '../block/shared-lock.js';
import { PassThrough } from './pass-through.js';

type Context = DriverContext<OptionsOf<'copy-on-read'>>;

const LOCK_STRIPES = 64;
/** The most that is copied under one hold of the lock. A multiple of every cluster size. */
const PIECE_BYTES = 2 * 1024 * 1024;

/**
 * Copies what is read from backing files into the top image. A copy holds its range exclusively from the moment
 * it finds it missing until it is written, and every change holds its range shared, so no copy undoes a change.
 */
export class CopyOnReadDriver extends PassThrough {
  private readonly lock: SharedLock;
  private readonly buffers: BufferPool;
  private readonly bottom: string | undefined;
  private readonly copies: boolean;

  constructor({ thread, children, options, settings }: Context, lockMemory: SharedArrayBuffer) {
    super(children.file!);
    this.lock = new SharedLock(thread, lockMemory);
    this.buffers = thread.aio.buffers;
    this.bottom = options.bottom;
    this.copies = !settings.readOnly;
  }

  override async read(offset: number, buffer: IoBuffer): Promise<void> {
    if (this.copies && !this.readOnly) await this.populate(offset, buffer.length);
    await super.read(offset, buffer);
  }

  /** Brings the clusters that cover a range into the top image. */
  async populate(offset: number, length: number): Promise<void> {
    const clusterBytes = this.clusterSizeBytes ?? 1;
    const end = Math.min(alignUp(offset + length, clusterBytes), this.child.size);
    for (let start = alignDown(offset, clusterBytes); start < end;) {
      const extent = await this.child.blockStatus(start, end - start);
      if (this.isWanted(extent)) {
        const pieceEnd = Math.min(start + extent.length, alignDown(start, PIECE_BYTES) + PIECE_BYTES);
        await this.lock.hold('exclusive', start, pieceEnd - start, () => this.copyMissing(start, pieceEnd));
        start = pieceEnd;
      } else {
        start += extent.length;
      }
    }
  }

  override write(offset: number, buffer: IoBuffer): Promise<void> {
    return this.lock.hold('shared', offset, buffer.length, () => super.write(offset, buffer));
  }

  override writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    return this.lock.hold('shared', offset, length, () => super.writeZeroes(offset, length, mayUnmap));
  }

  override discard(offset: number, length: number): Promise<void> {
    return this.lock.hold('shared', offset, length, () => super.discard(offset, length));
  }

  protected override compress(offset: number, buffer: IoBuffer): Promise<void> {
    return this.lock.hold('shared', offset, buffer.length, () => super.compress(offset, buffer));
  }

  protected override resize(size: number): Promise<void> {
    return this.lock.holdAll(() => super.resize(size));
  }

  /** Looks again, because a write or another copy may have come first. */
  private async copyMissing(start: number, end: number): Promise<void> {
    for (let offset = start; offset < end;) {
      const extent = await this.child.blockStatus(offset, end - offset);
      if (this.isWanted(extent)) await this.copy(offset, extent);
      offset += extent.length;
    }
  }

  private copy(offset: number, { length, zero }: Extent): Promise<void> {
    const target = this.child.unrecorded();
    if (zero) return target.writeZeroes(offset, length);
    return this.buffers.borrow(length, async (buffer) => {
      await this.child.read(offset, buffer);
      await (buffer.isZero() ? target.writeZeroes(offset, length) : target.write(offset, buffer));
    });
  }

  private isWanted({ depth = 0, absent = false }: Extent): boolean {
    if (depth === 0 || absent) return false;
    return this.bottom === undefined || depth <= (depthOf(this.bottom, this.child) ?? Infinity);
  }
}

/** How many backing links lead from `top` down to the node called `name`. */
function depthOf(name: string, top: BlockNode): number | undefined {
  let depth = 0;
  for (let node: BlockNode | undefined = top; node !== undefined;) {
    if (node.name === name) return depth;
    const { backing, file, image }: BlockNode['children'] = node.children;
    if (backing !== undefined) depth++;
    node = backing ?? (node.driver instanceof PassThrough ? (file ?? image) : undefined);
  }
  return undefined;
}

export const copyOnRead: DriverDefinition<OptionsOf<'copy-on-read'>, SharedArrayBuffer> = {
  childRoles: ['file'],
  // Its readers write, and a write that went around the filter would also go around its lock.
  childAccess: (_role, access, { readOnly }) =>
    readOnly || !access.read ? access : { read: true, write: true, exclusive: true },
  open(context) {
    const { name, options, children } = context;
    if (options.bottom !== undefined && depthOf(options.bottom, children.file!) === undefined) {
      throw new EngineError(
        'EINVAL',
        `Node "${name}": the bottom node "${options.bottom}" is not in the backing chain of its file.`,
      );
    }
    const lockMemory = SharedLock.createMemory(LOCK_STRIPES);
    return Promise.resolve({ driver: new CopyOnReadDriver(context, lockMemory), shared: lockMemory });
  },
  attach: (context, lockMemory) => new CopyOnReadDriver(context, lockMemory),
};
