import { THREAD_INDEX_LIMIT } from '../thread.js';

/** In 8-byte words. `highestEnds` has one for each thread. */
const Word = { threshold: 0, hurry: 1, highestEnds: 8 } as const;
/** In 4-byte words, between `hurry` and `highestEnds`. They wrap around. */
const Count = { changes: 4, flushedChanges: 5 } as const;

/** What the supervisor and a node's instances tell each other through shared memory, whatever the driver. */
export class NodeSignals {
  private readonly numbers: Float64Array;
  private readonly words: BigInt64Array;
  private readonly counts: Int32Array;

  constructor(readonly memory = new SharedArrayBuffer((Word.highestEnds + THREAD_INDEX_LIMIT) * 8)) {
    this.numbers = new Float64Array(memory);
    this.words = new BigInt64Array(memory);
    this.counts = new Int32Array(memory);
  }

  /** A write that ends beyond this offset is reported, once. 0 is off. */
  get writeThreshold(): number {
    return this.numbers[Word.threshold]!;
  }

  set writeThreshold(bytes: number) {
    this.numbers[Word.threshold] = bytes;
  }

  /** Where the furthest write ended. */
  get highestWriteEnd(): number {
    return Math.max(...this.numbers.subarray(Word.highestEnds));
  }

  /** Someone waits for the node to fall quiet, so its driver must delay no request on purpose. */
  get isHurried(): boolean {
    return Atomics.load(this.words, Word.hurry) > 0n;
  }

  get changeCount(): number {
    return Atomics.load(this.counts, Count.changes);
  }

  get hasUnflushedChanges(): boolean {
    return this.changeCount !== Atomics.load(this.counts, Count.flushedChanges);
  }

  /** For a change that only the home thread knows of until the next flush. Call it before that is acknowledged. */
  noteChange(): void {
    Atomics.add(this.counts, Count.changes, 1);
  }

  /** `changeCount` is from before the flush. */
  noteFlushed(changeCount: number): void {
    const flushed = Atomics.load(this.counts, Count.flushedChanges);
    if (((changeCount - flushed) | 0) > 0) Atomics.store(this.counts, Count.flushedChanges, changeCount);
  }

  /** Makes `isHurried` hold until the returned function is called. */
  hurry(): () => void {
    Atomics.add(this.words, Word.hurry, 1n);
    return () => Atomics.sub(this.words, Word.hurry, 1n);
  }

  /** Returns the threshold to the one caller, on any thread, whose write takes it down. Others get 0. */
  noteWrite(threadIndex: number, end: number): number {
    const { numbers } = this;
    if (end > numbers[Word.highestEnds + threadIndex]!) numbers[Word.highestEnds + threadIndex] = end;
    const threshold = numbers[Word.threshold]!;
    return threshold !== 0 && end > threshold && this.disarm(threshold) ? threshold : 0;
  }

  private disarm(threshold: number): boolean {
    const bits = new BigInt64Array(Float64Array.of(threshold).buffer)[0]!;
    return Atomics.compareExchange(this.words, Word.threshold, bits, 0n) === bits;
  }
}
