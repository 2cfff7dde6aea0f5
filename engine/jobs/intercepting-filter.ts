import type { IoBuffer } from '../aio/buffer.js';
import { JobFilter } from './filter.js';

/** A job's filter that treats every kind of change to the disk alike. */
export abstract class InterceptingFilter extends JobFilter {
  override write(offset: number, buffer: IoBuffer): Promise<void> {
    return this.change(offset, buffer.length, () => super.write(offset, buffer));
  }

  override writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    return this.change(offset, length, () => super.writeZeroes(offset, length, mayUnmap));
  }

  override discard(offset: number, length: number): Promise<void> {
    return this.change(offset, length, () => super.discard(offset, length));
  }

  protected override compress(offset: number, buffer: IoBuffer): Promise<void> {
    return this.change(offset, buffer.length, () => super.compress(offset, buffer));
  }

  /** Runs `request`, which changes this range of the source. */
  protected abstract change<T>(offset: number, length: number, request: () => Promise<T>): Promise<T>;
}
