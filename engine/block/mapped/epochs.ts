import { Mutex } from '../../concurrency.js';
import { type Thread, THREAD_INDEX_LIMIT } from '../../thread.js';
import { keepRepaired, type Repairable } from '../repair.js';

/** A cache line for the home thread's words, and then one for each thread. */
const LINE_WORDS = 16;
const Word = { side: 0, homeWaits: 1 } as const;

/**
 * Tells the home thread when no request can still be using an old mapping.
 * A request counts itself on the current one of two sides. The home thread switches sides, and waits for the old
 * one to empty.
 */
export class Epochs implements Repairable {
  private readonly words: Int32Array;
  private readonly line: number;
  private readonly counts = [0, 0];
  private readonly waiting = new Mutex();

  static createMemory(): SharedArrayBuffer {
    return new SharedArrayBuffer((THREAD_INDEX_LIMIT + 1) * LINE_WORDS * 4);
  }

  constructor(
    private readonly thread: Thread,
    memory: SharedArrayBuffer,
  ) {
    this.words = new Int32Array(memory);
    this.line = (thread.port.index + 1) * LINE_WORDS;
    keepRepaired(this);
  }

  wipe(deadIndex: number): void {
    this.words.fill(0, (deadIndex + 1) * LINE_WORDS, (deadIndex + 2) * LINE_WORDS);
  }

  /** Call it before looking a mapping up, and pass its result to `leave` after the I/O. */
  enter(): number {
    const side = Atomics.load(this.words, Word.side);
    if (this.counts[side]!++ === 0) Atomics.store(this.words, this.line + side, 1);
    return side;
  }

  leave(side: number): void {
    if (--this.counts[side]! > 0) return;
    Atomics.store(this.words, this.line + side, 0);
    if (Atomics.load(this.words, Word.homeWaits) === 1) this.thread.port.wakeAll();
  }

  /** Home thread only. Resolves once every request that entered before the call has left. */
  quiesce(): Promise<void> {
    return this.waiting.run(async () => {
      const side = Atomics.load(this.words, Word.side);
      Atomics.store(this.words, Word.homeWaits, 1);
      // A request may have read the side just before the last switch, and counted itself just after.
      await this.emptied(1 - side);
      Atomics.store(this.words, Word.side, 1 - side);
      await this.emptied(side);
      Atomics.store(this.words, Word.homeWaits, 0);
    });
  }

  private emptied(side: number): Promise<void> {
    return this.thread.aio.loop.until(() => {
      for (let line = LINE_WORDS; line < this.words.length; line += LINE_WORDS) {
        if (Atomics.load(this.words, line + side) !== 0) return false;
      }
      return true;
    });
  }
}
