/** The most that one bitmap takes, as in QEMU's images: 256 TiB of disk at a granularity of 64 KiB. */
export const MAX_BITMAP_BYTES = 512 * 1024 * 1024;
const WORD_BITS = 32;
const WORD_BYTES = 4;
const MAX_BITS = MAX_BITMAP_BYTES * 8;
const ALL = -1;

/** A bitmap as plain data, which can be sent to another thread. */
export interface BitmapMemory {
  readonly granularityBytes: number;
  /** It grows in place, from any thread. The first granule is the lowest bit of the first byte. */
  readonly bits: SharedArrayBuffer;
  /** One word, which is 1 while writes are recorded. */
  readonly recording: Int32Array;
}

export interface DirtyRange {
  offset: number;
  length: number;
}

export function maxCoveredBytes(granularityBytes: number): number {
  return MAX_BITS * granularityBytes;
}

/**
 * One bit for each granule of a disk, which any thread may read and change at any time. It does not know the disk's
 * size, so searches take an `end`. Whatever lies beyond `maxCoveredBytes` counts as dirty.
 */
export class DirtyBits {
  readonly granularityBytes: number;
  /** Of a fixed length, since a view that follows its buffer is slow. It may lag behind another thread's growth. */
  private words: Int32Array;

  /** It is clean, and does not record. Its pages take memory only once they are touched. */
  static create(granularityBytes: number): DirtyBits {
    return new DirtyBits({
      granularityBytes,
      bits: new SharedArrayBuffer(0, { maxByteLength: MAX_BITMAP_BYTES }),
      recording: new Int32Array(new SharedArrayBuffer(WORD_BYTES)),
    });
  }

  constructor(readonly memory: BitmapMemory) {
    this.granularityBytes = memory.granularityBytes;
    this.words = new Int32Array(memory.bits, 0, 0);
  }

  get recording(): boolean {
    return Atomics.load(this.memory.recording, 0) === 1;
  }

  set recording(on: boolean) {
    Atomics.store(this.memory.recording, 0, on ? 1 : 0);
  }

  /** Marks every granule that the range touches. */
  set(offset: number, length: number): void {
    if (length === 0) return;
    const end = Math.min(MAX_BITS, Math.ceil((offset + length) / this.granularityBytes));
    if (end > this.words.length * WORD_BITS) this.reserve(Math.ceil(end / WORD_BITS));
    const { words } = this;
    for (let bit = Math.floor(offset / this.granularityBytes); bit < end; bit = nextWord(bit)) {
      const mask = maskOf(bit, end);
      // Testing first keeps the cache line shared among the threads.
      if ((Atomics.load(words, bit >>> 5) & mask) !== mask) Atomics.or(words, bit >>> 5, mask);
    }
  }

  /** Cleans every granule that the range touches. To miss no write, clear whole granules and then copy them. */
  clear(offset = 0, length = Infinity): void {
    if (length === 0) return;
    const words = this.refresh();
    const end = Math.min(words.length * WORD_BITS, Math.ceil((offset + length) / this.granularityBytes));
    for (let bit = Math.floor(offset / this.granularityBytes); bit < end; bit = nextWord(bit)) {
      if (words[bit >>> 5] !== 0) Atomics.and(words, bit >>> 5, ~maskOf(bit, end));
    }
  }

  isDirty(offset: number): boolean {
    return this.find(true, offset, offset + 1) === offset;
  }

  /** The first offset from `start` on that is dirty, or clean. `end` if there is none before it. */
  find(dirty: boolean, start: number, end: number): number {
    const words = this.refresh();
    const { granularityBytes } = this;
    const heldBits = words.length * WORD_BITS;
    const limit = Math.min(heldBits, Math.ceil(end / granularityBytes));
    const flip = dirty ? 0 : ALL;
    for (let bit = Math.floor(start / granularityBytes); bit < limit; bit = nextWord(bit)) {
      const found = (words[bit >>> 5]! ^ flip) & (ALL << (bit & 31));
      if (found === 0) continue;
      const first = bit - (bit & 31) + 31 - Math.clz32(found & -found);
      return Math.min(end, Math.max(start, first * granularityBytes));
    }
    const rest = Math.max(start, (dirty ? MAX_BITS : heldBits) * granularityBytes);
    return dirty || rest < maxCoveredBytes(granularityBytes) ? Math.min(end, rest) : end;
  }

  /** The first dirty run between `start` and `end`, cut to `maxLength`. */
  nextDirty(start: number, end: number, maxLength = Infinity): DirtyRange | undefined {
    const offset = this.find(true, start, end);
    if (offset >= end) return undefined;
    const limit = Math.min(end, offset + maxLength);
    // Not from `offset`: another thread may have cleared that since, and a run is never empty.
    const next = (Math.floor(offset / this.granularityBytes) + 1) * this.granularityBytes;
    return { offset, length: this.find(false, Math.min(next, limit), limit) - offset };
  }

  /** The bytes of the dirty granules that start before `end`. It scans the bitmap. */
  count(end: number): number {
    const words = this.refresh();
    const endBit = Math.ceil(end / this.granularityBytes);
    const limit = Math.min(words.length * WORD_BITS, endBit);
    let count = Math.max(0, endBit - MAX_BITS);
    for (let bit = 0; bit < limit; bit += WORD_BITS) {
      const word = words[bit >>> 5]!;
      if (word !== 0) count += countOnes(word & maskOf(bit, limit));
    }
    return count * this.granularityBytes;
  }

  /** Marks all that is dirty in `source`, of any granularity, before `end`. */
  merge(source: DirtyBits, end: number): void {
    for (let run = source.nextDirty(0, end); run; run = source.nextDirty(run.offset + run.length, end))
      this.set(run.offset, run.length);
  }

  /** The copy does not record. */
  copy(): DirtyBits {
    const copy = DirtyBits.create(this.granularityBytes);
    const words = this.refresh();
    copy.reserve(words.length);
    for (let index = 0; index < words.length; index++)
      if (words[index] !== 0) copy.words[index] = words[index]!;
    return copy;
  }

  /** The bits as they lie in memory, for loading and storing while nothing writes. */
  bytes(start: number, length: number): Uint8Array {
    this.reserve(Math.ceil((start + length) / WORD_BYTES));
    return new Uint8Array(this.memory.bits, start, length);
  }

  private reserve(wordCount: number): void {
    const { bits } = this.memory;
    const wantedBytes = wordCount * WORD_BYTES;
    try {
      if (bits.byteLength < wantedBytes) bits.grow(Math.min(MAX_BITMAP_BYTES, 2 * wantedBytes));
    } catch (error) {
      // Another thread may have grown it further in between.
      if (bits.byteLength < wantedBytes) throw error;
    }
    this.refresh();
  }

  private refresh(): Int32Array {
    const wordCount = this.memory.bits.byteLength / WORD_BYTES;
    if (wordCount !== this.words.length) this.words = new Int32Array(this.memory.bits, 0, wordCount);
    return this.words;
  }
}

function nextWord(bit: number): number {
  return bit - (bit & 31) + WORD_BITS;
}

/** The bits from `first` up to `end`, as far as they lie in the word of `first`. */
function maskOf(first: number, end: number): number {
  return (ALL >>> (WORD_BITS - Math.min(WORD_BITS, end - first))) << (first & 31);
}

function countOnes(word: number): number {
  const pairs = word - ((word >>> 1) & 0x55555555);
  const nibbles = (pairs & 0x33333333) + ((pairs >>> 2) & 0x33333333);
  return Math.imul((nibbles + (nibbles >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
}
