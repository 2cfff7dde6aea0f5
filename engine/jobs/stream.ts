import type { Extent } from '../block/driver.js';
import { Pacer } from '../pacer.js';
import type { Range } from './backlog.js';
import { CHUNK_BYTES, defineJobFilter } from './filter.js';
import { InterceptingFilter } from './intercepting-filter.js';

/**
 * Copies into an image what it takes from the backing files above a base. A copy holds its range exclusively from
 * the moment it finds it missing, and clients' changes hold theirs shared, so no copy undoes a change. Unlike the
 * copy-on-read filter it leaves reads alone, so a full disk fails the job and no reader.
 */
class StreamFilter extends InterceptingFilter {
  override isLight(extent: Extent): boolean {
    return extent.zero || !this.isMissing(extent);
  }

  async work(start: number, end: number): Promise<number> {
    const pacer = new Pacer();
    const dataBytes = await this.lock.hold('exclusive', start, end - start, async () => {
      let bytes = 0;
      for (let offset = start; offset < end;) {
        const extent = await this.child.blockStatus(offset, end - offset);
        const length = this.isLight(extent) ? extent.length : Math.min(extent.length, CHUNK_BYTES);
        // The image would drop a request to zero part of a cluster that reads as zeroes for now.
        const range: Range = extent.absent
          ? this.backlog.widen(offset, offset + length)
          : [offset, offset + length];
        if (this.isMissing(extent)) bytes += await this.copy(...range);
        offset += length;
        await pacer.pause();
      }
      return bytes;
    });
    this.backlog.delete(start, end);
    this.signals.addDone(end - start);
    return dataBytes;
  }

  protected change<T>(offset: number, length: number, request: () => Promise<T>): Promise<T> {
    return this.lock.hold('shared', offset, length, request);
  }

  /** With a base, zeroes must be copied too, even those past the end of a short image: they hide the base's data. */
  private isMissing(extent: Extent): boolean {
    const { depth = 0, absent = false, zero } = extent;
    if (this.state.baseDepth === undefined) return depth > 0 && !zero;
    return (depth > 0 || absent) && this.isAboveBase(extent);
  }
}

export const streamTop = defineJobFilter(StreamFilter, (_role, { read }) => ({
  read,
  write: read,
  exclusive: read,
}));
