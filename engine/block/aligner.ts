import type { IoBuffer } from '../aio/buffer.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { Driver, Limits } from './driver.js';
import { alignDown, alignUp } from './offsets.js';
import type { SharedLock } from './shared-lock.js';
import { getSize } from './size.js';

/** A longer request that needs a bounce buffer goes through it in pieces. */
const MAX_BOUNCE_BYTES = 4 * 1024 * 1024;

/** Turns any read or write into ones that keep to a driver's limits. */
export class Aligner {
  constructor(
    private readonly driver: Driver,
    private readonly limits: Limits,
    private readonly lock: SharedLock,
    private readonly buffers: BufferPool,
  ) {}

  read(offset: number, buffer: IoBuffer): Promise<void> {
    if (this.fits(offset, buffer)) return this.driver.read(offset, buffer);
    return this.bounce(offset, buffer, async (start, bounce, skip, piece) => {
      // A neighbour's write stores the whole block again. If that is encrypted, half of each version is noise.
      await this.lock.hold('shared', start, bounce.length, () => this.driver.read(start, bounce));
      piece.copyFrom(bounce.slice(skip, piece.length));
    });
  }

  write(offset: number, buffer: IoBuffer): Promise<void> {
    if (this.fits(offset, buffer)) {
      return this.change(offset, buffer.length, () => this.driver.write!(offset, buffer));
    }
    return this.bounce(offset, buffer, (start, bounce, skip, piece) => {
      bounce.copyFrom(piece, skip);
      if (piece.length === bounce.length) return this.write(start, bounce);
      // Between our read and our write nobody may change these blocks, or we would put their old bytes back.
      return this.lock.hold('exclusive', start, bounce.length, () =>
        this.patch(start, bounce, skip, piece.length),
      );
    });
  }

  /** Runs an action that changes whole blocks, clear of any read-modify-write of them. */
  change<T>(offset: number, length: number, action: () => Promise<T>): Promise<T> {
    return this.lock.hold('shared', offset, length, action);
  }

  private fits(offset: number, buffer: IoBuffer): boolean {
    const { alignmentBytes, memoryAlignmentBytes } = this.limits;
    return ((offset | buffer.length) & (alignmentBytes - 1)) === 0 && buffer.isAligned(memoryAlignmentBytes);
  }

  /** Calls `transfer` for each piece of `buffer`, with a buffer for the blocks from `start` that cover it. */
  private async bounce(
    offset: number,
    buffer: IoBuffer,
    transfer: (start: number, bounce: IoBuffer, skip: number, piece: IoBuffer) => Promise<void>,
  ): Promise<void> {
    const { alignmentBytes } = this.limits;
    for (let done = 0; done < buffer.length;) {
      const start = alignDown(offset + done, alignmentBytes);
      const skip = offset + done - start;
      const piece = buffer.slice(done, Math.min(buffer.length - done, MAX_BOUNCE_BYTES - skip));
      await this.buffers.borrow(alignUp(skip + piece.length, alignmentBytes), (bounce) =>
        transfer(start, bounce, skip, piece),
      );
      done += piece.length;
    }
  }

  /** Completes `bounce`, which holds `length` new bytes at `skip`, with the old ones around them, and writes it. */
  private async patch(start: number, bounce: IoBuffer, skip: number, length: number): Promise<void> {
    const { alignmentBytes } = this.limits;
    const lastBlock = bounce.length - alignmentBytes;
    const tail = skip + length;
    await this.buffers.borrow(alignmentBytes, async (old) => {
      if (skip > 0) {
        await this.driver.read(start, old);
        bounce.copyFrom(old.slice(0, skip));
      }
      if (tail < bounce.length) {
        if (skip === 0 || lastBlock > 0) await this.driver.read(start + lastBlock, old);
        bounce.copyFrom(old.slice(tail - lastBlock), tail);
      }
    });
    await this.driver.write!(start, bounce);
    // The padding must not lengthen the node. A resize takes the whole lock, so the size is stable here.
    const size = getSize(this.driver.size);
    if (start + bounce.length > size) await this.driver.truncate?.(size);
  }
}
