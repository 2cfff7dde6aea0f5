import { EngineError } from '../../../config/errors.js';
import type { Outcome } from '../../../native/index.js';
import { SharedLock } from '../../block/shared-lock.js';
import type { Thread } from '../../thread.js';

const Word = { begun: 0, errno: 1, count: 2 } as const;

export interface FlushMemory {
  lock: SharedArrayBuffer;
  words: Int32Array;
}

export function createFlushMemory(): FlushMemory {
  return { lock: SharedLock.createMemory(), words: new Int32Array(new SharedArrayBuffer(Word.count * 4)) };
}

/**
 * Flushes one file from any thread.
 *
 * Linux reports lost writeback once, to whichever fdatasync comes first, and then calls those pages clean. So
 * flushes take turns, and after one has failed they all do: a later success would promise data that is gone.
 */
export class Flusher {
  private readonly lock: SharedLock;
  private readonly words: Int32Array;

  constructor(
    thread: Thread,
    memory: FlushMemory,
    private readonly filename: string,
    private readonly dataSync: () => Promise<Outcome>,
  ) {
    this.lock = new SharedLock(thread, memory.lock);
    this.words = memory.words;
  }

  flush(): Promise<void> {
    const begunBefore = Atomics.load(this.words, Word.begun);
    return this.lock.holdAll(async () => {
      // One that began after this call, and has since finished, covered our writes too.
      const covered = Atomics.load(this.words, Word.begun) !== begunBefore;
      if (!covered) {
        Atomics.add(this.words, Word.begun, 1);
        const outcome = await this.dataSync();
        if (outcome < 0) Atomics.compareExchange(this.words, Word.errno, 0, -outcome);
      }
      const errno = Atomics.load(this.words, Word.errno);
      if (errno !== 0)
        throw EngineError.fromErrno(errno, `Writes to ${this.filename} were lost: a flush failed`);
    });
  }
}
