import type { IoBuffer } from '../aio/buffer.js';
import { MAX_POOLED_BYTES } from '../aio/buffer-pool.js';
import { defineJobFilter, filterAccess, JobFilter } from './filter.js';

/**
 * Keeps a target up to date with its source. A client adds a range to the backlog after it has changed it, and a
 * copy takes it out before it reads, so a change is either seen by the copy or left in the backlog. Whoever writes
 * to the target holds the range exclusively, so that old data cannot overtake new.
 */
class MirrorFilter extends JobFilter {
  override write(offset: number, buffer: IoBuffer): Promise<void> {
    const end = offset + buffer.length;
    if (this.signals.is('blocksWrites') && this.canRepeat(offset, end)) {
      if (!buffer.isForeign) return this.writeBoth(offset, buffer);
      if (buffer.length <= MAX_POOLED_BYTES) return this.writeCopyToBoth(offset, buffer);
    }
    return this.track(offset, end, super.write(offset, buffer));
  }

  override writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    return this.track(offset, offset + length, super.writeZeroes(offset, length, mayUnmap));
  }

  override discard(offset: number, length: number): Promise<void> {
    return this.track(offset, offset + length, super.discard(offset, length));
  }

  protected override compress(offset: number, buffer: IoBuffer): Promise<void> {
    return this.track(offset, offset + buffer.length, super.compress(offset, buffer));
  }

  work(start: number, end: number): Promise<number> {
    return this.lock.hold('exclusive', start, end - start, async () => {
      let dataBytes = 0;
      for (const run of this.backlog.runs(start, end)) {
        this.backlog.delete(...run);
        try {
          dataBytes += await this.copy(...run);
        } catch (error) {
          this.backlog.add(...run);
          throw error;
        }
        this.signals.addDone(run[1] - run[0]);
      }
      return dataBytes;
    });
  }

  /** A change that failed may have happened in part. The target's failures are left for the job to meet. */
  private async track<T>(start: number, end: number, change: Promise<T>): Promise<T> {
    try {
      return await change;
    } finally {
      this.backlog.add(start, end);
      if (this.signals.is('blocksWrites')) await this.work(...this.backlog.widen(start, end)).catch(() => 0);
    }
  }

  private canRepeat(start: number, end: number): boolean {
    if (this.state.needsWholeGranules !== true) return true;
    const [first, last] = this.backlog.widen(start, end);
    return first === start && last === end;
  }

  /** A guest that changed its buffer between the two writes would leave the target different, and unmarked. */
  private writeCopyToBoth(offset: number, buffer: IoBuffer): Promise<void> {
    return this.buffers.borrow(buffer.length, (copy) => {
      copy.copyFrom(buffer);
      return this.writeBoth(offset, copy);
    });
  }

  private writeBoth(offset: number, buffer: IoBuffer): Promise<void> {
    const end = offset + buffer.length;
    return this.lock.hold('exclusive', offset, buffer.length, async () => {
      this.backlog.delete(...this.backlog.narrow(offset, end));
      try {
        await super.write(offset, buffer);
      } catch (error) {
        this.backlog.add(offset, end);
        throw error;
      }
      try {
        await this.target.write(offset, buffer);
        this.signals.addDone(buffer.length);
      } catch {
        this.backlog.add(offset, end);
      }
    });
  }
}

export const mirrorTop = defineJobFilter(MirrorFilter, filterAccess);

/** The target is the base of the source's own chain. What is written there is hidden by the images above it. */
export const commitTop = defineJobFilter(MirrorFilter, (role, access) => ({
  ...filterAccess(role, access),
  sparesOverlays: role === 'target',
}));
