import { check, native } from '../../native/index.js';

const Word = { rung: 0, asleep: 1, eventFd: 2 } as const;

/** A cache line, so that neighbours in a table do not slow each other. */
export const DOORBELL_BYTES = 64;

/** How any thread gets the attention of one `EventLoop`. It costs a system call only while that loop sleeps. */
export class Doorbell {
  private readonly words: Int32Array;

  constructor(shared: SharedArrayBuffer = new SharedArrayBuffer(DOORBELL_BYTES), index = 0) {
    this.words = new Int32Array(shared, index * DOORBELL_BYTES, DOORBELL_BYTES / 4);
  }

  /** 0 until `install`. */
  get eventFd(): number {
    return this.words[Word.eventFd]!;
  }

  /** Creates the eventfd. The caller closes it once no thread can ring any more. */
  install(): this {
    this.words[Word.eventFd] ||= check(native.createEventFd(), 'Cannot create an eventfd');
    return this;
  }

  // The ringer stores `rung` and then reads `asleep`; the sleeper does the reverse. One sees the other.
  ring(): void {
    Atomics.store(this.words, Word.rung, 1);
    if (Atomics.compareExchange(this.words, Word.asleep, 1, 0) === 1) native.signalEventFd(this.eventFd);
  }

  /** Whether it was rung since the last answer. */
  answer(): boolean {
    return Atomics.load(this.words, Word.rung) === 1 && Atomics.exchange(this.words, Word.rung, 0) === 1;
  }

  /** The owner must call `answer` once more after saying that it sleeps. */
  setAsleep(asleep: boolean): void {
    Atomics.store(this.words, Word.asleep, asleep ? 1 : 0);
  }
}
