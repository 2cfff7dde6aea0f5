import { constants } from 'node:os';
import { EngineError } from '../../../config/errors.js';
import type { Outcome } from '../../../native/index.js';
import { SharedLock } from '../../block/shared-lock.js';
import type { Thread } from '../../thread.js';

const Word = { begun: 0, errno: 1, stage: 2, count: 3 } as const;
/** What the lock's holder is doing. Only one that has died leaves it other than idle. */
const Stage = { idle: 0, syncing: 1, askingWitness: 2 } as const;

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
 *
 * A thread may die with that one report. But each open file description gets its own, so a second one, the witness,
 * is kept unused until then.
 */
export class Flusher {
  private readonly lock: SharedLock;
  private readonly words: Int32Array;

  constructor(
    thread: Thread,
    memory: FlushMemory,
    private readonly filename: string,
    private readonly dataSync: () => Promise<Outcome>,
    private readonly syncWitness: (() => Promise<Outcome>) | undefined,
  ) {
    this.lock = new SharedLock(thread, memory.lock);
    this.words = memory.words;
  }

  flush(): Promise<void> {
    const begunBefore = Atomics.load(this.words, Word.begun);
    return this.lock.holdAll(async () => {
      // One that began after this call, and has since finished, covered our writes too.
      const covered = Atomics.load(this.words, Word.begun) !== begunBefore;
      const stage = Atomics.load(this.words, Word.stage);
      if (stage === Stage.syncing && this.syncWitness !== undefined)
        await this.sync(Stage.askingWitness, this.syncWitness);
      else if (stage !== Stage.idle) this.conclude(-constants.errno.EIO);
      else if (!covered) await this.sync(Stage.syncing, this.dataSync);
      const errno = Atomics.load(this.words, Word.errno);
      if (errno !== 0)
        throw EngineError.fromErrno(errno, `Writes to ${this.filename} were lost: a flush failed`);
    });
  }

  private async sync(stage: number, dataSync: () => Promise<Outcome>): Promise<void> {
    Atomics.store(this.words, Word.stage, stage);
    Atomics.add(this.words, Word.begun, 1);
    this.conclude(await dataSync());
  }

  private conclude(outcome: Outcome): void {
    if (outcome < 0) Atomics.compareExchange(this.words, Word.errno, 0, -outcome);
    Atomics.store(this.words, Word.stage, Stage.idle);
  }
}
