import { THREAD_INDEX_LIMIT } from '../../engine/thread.js';

const ABSENT = 2 ** 31 - 1;

/** A barrier for IOThreads that outlasts the death of any of them. Each counts its arrivals in a word of its own. */
export class Meeting {
  private readonly arrivals: Int32Array;

  static of(threadIndexes: readonly number[]): Meeting {
    const meeting = new Meeting(new SharedArrayBuffer(THREAD_INDEX_LIMIT * 4));
    meeting.arrivals.fill(ABSENT);
    for (const index of threadIndexes) meeting.arrivals[index] = 0;
    return meeting;
  }

  constructor(readonly memory: SharedArrayBuffer) {
    this.arrivals = new Int32Array(memory);
  }

  /** Blocks the thread until all the others have come as often. */
  attend(threadIndex: number): void {
    const { arrivals } = this;
    const round = Atomics.add(arrivals, threadIndex, 1) + 1;
    Atomics.notify(arrivals, threadIndex);
    for (let other = 0; other < arrivals.length; other++) {
      for (let seen; (seen = Atomics.load(arrivals, other)) < round;) Atomics.wait(arrivals, other, seen);
    }
  }

  /** For a thread that has ended. */
  excuse(threadIndex: number): void {
    Atomics.store(this.arrivals, threadIndex, ABSENT);
    Atomics.notify(this.arrivals, threadIndex);
  }
}
