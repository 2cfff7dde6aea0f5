import type { DirtyBits } from '../block/bitmaps/dirty-bits.js';
import { alignUp } from '../block/offsets.js';

/** Keeps a backlog within 32 MiB. */
const MAX_GRANULES = 2 ** 28;
const WORD_BITS = 32;
/** In 32-bit words. The count has a cache line to itself. */
const Word = { count: 0, bits: 16 } as const;

export interface BacklogRecord {
  memory: SharedArrayBuffer;
  sizeBytes: number;
  granuleBytes: number;
}

export type Range = [start: number, end: number];

/**
 * The granules of a disk that have yet to be copied, shared by all threads. A range stands for every granule that
 * it touches. Unlike a dirty bitmap, it always knows its size, and granules are taken out while others are put in.
 */
export class Backlog {
  readonly sizeBytes: number;
  readonly granuleBytes: number;
  private readonly words: Int32Array;

  /** It starts empty. The granules of a huge disk are larger than asked for. */
  static create(sizeBytes: number, leastGranuleBytes: number): Backlog {
    let granuleBytes = leastGranuleBytes;
    while (sizeBytes / granuleBytes > MAX_GRANULES) granuleBytes *= 2;
    const wordCount = Word.bits + Math.ceil(sizeBytes / granuleBytes / WORD_BITS);
    return new Backlog({ memory: new SharedArrayBuffer(wordCount * 4), sizeBytes, granuleBytes });
  }

  constructor(readonly record: BacklogRecord) {
    this.sizeBytes = record.sizeBytes;
    this.granuleBytes = record.granuleBytes;
    this.words = new Int32Array(record.memory);
  }

  /** For progress only: it lags behind a change that is under way. */
  get bytes(): number {
    const hasTail = this.sizeBytes > 0 && this.has(this.sizeBytes - 1);
    const excessBytes = hasTail ? alignUp(this.sizeBytes, this.granuleBytes) - this.sizeBytes : 0;
    return Math.max(0, Atomics.load(this.words, Word.count) * this.granuleBytes - excessBytes);
  }

  has(offset: number): boolean {
    const granule = Math.floor(offset / this.granuleBytes);
    return (Atomics.load(this.words, Word.bits + (granule >>> 5)) & (1 << granule)) !== 0;
  }

  add(start: number, end: number): void {
    this.change(start, end, true);
  }

  addDirty(bits: DirtyBits): void {
    for (let run = bits.nextDirty(0, this.sizeBytes); run !== undefined;) {
      this.add(run.offset, run.offset + run.length);
      run = bits.nextDirty(run.offset + run.length, this.sizeBytes);
    }
  }

  delete(start: number, end: number): void {
    this.change(start, end, false);
  }

  /** The first offset in the range that is in the backlog, or with `present` false, that is not. Else `end`. */
  find(start: number, end: number, present = true): number {
    const limit = Math.ceil(end / this.granuleBytes);
    for (let granule = Math.floor(start / this.granuleBytes); granule < limit; granule = (granule | 31) + 1) {
      const word = Atomics.load(this.words, Word.bits + (granule >>> 5));
      const bits = (present ? word : ~word) & (-1 << granule);
      if (bits === 0) continue;
      const found = (granule | 31) - Math.clz32(bits & -bits);
      return Math.min(end, Math.max(start, found * this.granuleBytes));
    }
    return end;
  }

  /** The parts of the range that are in the backlog, each looked for only when it is asked for. */
  *runs(start: number, end: number): Generator<Range> {
    for (let first = this.find(start, end); first < end;) {
      const next = this.find(this.widen(first, first + 1)[1], end, false);
      yield [first, next];
      first = next < end ? this.find(next, end) : end;
    }
  }

  /** The whole granules that a range touches, up to the end of the disk. */
  widen(start: number, end: number): Range {
    const { granuleBytes, sizeBytes } = this;
    return [start - (start % granuleBytes), Math.min(sizeBytes, alignUp(end, granuleBytes))];
  }

  /** The whole granules inside a range. The result may end before it starts. */
  narrow(start: number, end: number): Range {
    const { granuleBytes, sizeBytes } = this;
    return [alignUp(start, granuleBytes), end === sizeBytes ? end : end - (end % granuleBytes)];
  }

  private change(start: number, end: number, present: boolean): void {
    if (start >= end) return;
    const limit = Math.ceil(Math.min(end, this.sizeBytes) / this.granuleBytes);
    let changed = 0;
    for (let granule = Math.floor(start / this.granuleBytes); granule < limit; granule = (granule | 31) + 1) {
      const index = Word.bits + (granule >>> 5);
      const mask = (-1 << granule) & (-1 >>> Math.max(0, (granule | 31) + 1 - limit));
      const before = present ? ~Atomics.or(this.words, index, mask) : Atomics.and(this.words, index, ~mask);
      changed += countBits(before & mask);
    }
    if (changed > 0) Atomics.add(this.words, Word.count, present ? changed : -changed);
  }
}

function countBits(word: number): number {
  if (word === -1) return WORD_BITS;
  let count = 0;
  for (let rest = word; rest !== 0; rest &= rest - 1) count++;
  return count;
}
