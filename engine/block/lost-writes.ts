import { EngineError } from '../../config/errors.js';

/** `reporter` is the index of the thread whose flush failed last, until one succeeds, and otherwise 0. */
const Word = { losses: 0, reported: 1, reporter: 2, reportedAtClose: 3, count: 4 } as const;

/** Makes one user's next flush fail, on whichever thread, after writes that it has not flushed may have been lost. */
export class LostWrites {
  private readonly words: Int32Array;

  constructor(readonly memory = new SharedArrayBuffer(Word.count * 4)) {
    this.words = new Int32Array(memory);
  }

  /** Read it as a flush begins, and give it to `check`. */
  get reportedCount(): number {
    return Atomics.load(this.words, Word.reported);
  }

  note(): void {
    Atomics.add(this.words, Word.losses, 1);
  }

  /** A thread that has died may not have passed its report on. */
  doubtReportBy(threadIndex: number): void {
    if (Atomics.compareExchange(this.words, Word.reporter, threadIndex, 0) === threadIndex) this.note();
  }

  /**
   * For the end of a flush. Every flush that began before a loss was reported fails. The outcome of a close is
   * mostly ignored, so a report `atClose` only spares later closes.
   */
  check(reportedCount: number, threadIndex: number, nodeName: string, atClose = false): void {
    const losses = Atomics.load(this.words, Word.losses);
    const isKnown =
      losses === reportedCount || (atClose && losses === Atomics.load(this.words, Word.reportedAtClose));
    Atomics.store(this.words, Word.reporter, isKnown ? 0 : threadIndex);
    if (isKnown) return;
    Atomics.store(this.words, atClose ? Word.reportedAtClose : Word.reported, losses);
    throw new EngineError(
      'EIO',
      `Writes to node "${nodeName}" since its last flush may be lost, because an IOThread died. ` +
        'Write them again, or check the data. Later flushes will succeed.',
    );
  }
}
