import { IoBuffer } from './buffer.js';

const SMALLEST_BITS = 12;
export const MAX_POOLED_BYTES = 32 * 1024 * 1024;
/** From this size malloc always maps fresh pages, which cost nothing until touched. */
const SLAB_BYTES = MAX_POOLED_BYTES;
const TRIM_INTERVAL_MS = 2000;

/** The buffers of one power-of-two size. */
class SizeClass {
  /** A stack, so that the buffer most likely to be in the CPU's cache is reused first. */
  readonly free: IoBuffer[] = [];
  /** How many at the bottom of the stack have no pages. */
  trimmedCount = 0;
  /** How many at the bottom of the stack have lain there since the last trim. */
  unusedCount = 0;
}

/** One thread's aligned buffers. Those that lie unused for a few seconds give their pages back. */
export class BufferPool {
  private readonly classes: SizeClass[] = [];
  private readonly lent = new Map<IoBuffer, IoBuffer>();
  private slab: IoBuffer | undefined;
  private trimTimer: NodeJS.Timeout | undefined;

  /** A buffer of exactly `length` bytes, at most `MAX_POOLED_BYTES`. It holds stale data. */
  take(length: number): IoBuffer {
    if (length > MAX_POOLED_BYTES) throw new RangeError(`${length} bytes are too many for a pooled buffer`);
    const bits = bitsFor(length);
    const sizeClass = (this.classes[bits] ??= new SizeClass());
    const whole = sizeClass.free.pop() ?? this.carve(2 ** bits);
    sizeClass.trimmedCount = Math.min(sizeClass.trimmedCount, sizeClass.free.length);
    sizeClass.unusedCount = Math.min(sizeClass.unusedCount, sizeClass.free.length);
    const buffer = whole.slice(0, length);
    this.lent.set(buffer, whole);
    return buffer;
  }

  /** Takes back the very object that `take` returned. The kernel must be done with it. */
  give(buffer: IoBuffer): void {
    const whole = this.lent.get(buffer);
    if (whole === undefined) throw new Error('This buffer is not on loan from this pool');
    this.lent.delete(buffer);
    this.classes[bitsFor(whole.length)]!.free.push(whole);
    this.scheduleTrim();
  }

  /** Lends a buffer for as long as `use` runs. */
  async borrow<T>(length: number, use: (buffer: IoBuffer) => Promise<T>): Promise<T> {
    const buffer = this.take(length);
    try {
      return await use(buffer);
    } finally {
      this.give(buffer);
    }
  }

  private carve(length: number): IoBuffer {
    if (this.slab === undefined || this.slab.length < length) this.slab = IoBuffer.allocate(SLAB_BYTES);
    const buffer = this.slab.slice(0, length);
    this.slab = this.slab.slice(length);
    return buffer;
  }

  private scheduleTrim(): void {
    this.trimTimer ??= setTimeout(() => {
      this.trimTimer = undefined;
      this.trim();
    }, TRIM_INTERVAL_MS).unref();
  }

  private trim(): void {
    this.classes.forEach((sizeClass) => {
      const { free } = sizeClass;
      while (sizeClass.trimmedCount < sizeClass.unusedCount) free[sizeClass.trimmedCount++]!.releasePages();
      sizeClass.unusedCount = free.length;
      if (sizeClass.trimmedCount < free.length) this.scheduleTrim();
    });
  }
}

function bitsFor(length: number): number {
  return length <= 1 << SMALLEST_BITS ? SMALLEST_BITS : 32 - Math.clz32(length - 1);
}
