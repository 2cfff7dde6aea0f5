import { IoBuffer } from '../engine/aio/buffer.js';
import { Queue } from '../engine/queue.js';
import { SPILL_BUFFER_BYTES, type Values } from '../engine/thread.js';

/** Each purpose has its own share, so that neither can starve the other. */
const Share = { loans: 192, requests: 64 } as const;
const LOAN_BATCH = 4;
const TRIM_DELAY_MS = 2000;

export function spillBufferAt(memory: IoBuffer, index: number): IoBuffer {
  return memory.slice(index * SPILL_BUFFER_BYTES, SPILL_BUFFER_BYTES);
}

/**
 * The supervisor's 1 MiB buffers, known to all threads by index. It lends them to IOThreads for large FUSE writes,
 * and carries the payloads of its own requests in them. A buffer costs memory only while it is in use.
 */
export class SpillPool {
  readonly memory = IoBuffer.allocate((Share.loans + Share.requests) * SPILL_BUFFER_BYTES);
  private readonly lendable = Array.from({ length: Share.loans }, (_, index) => Share.requests + index);
  private readonly borrowers = new Map<number, object>();
  private readonly forRequests = Array.from({ length: Share.requests }, (_, index) => index);
  private readonly waiting = new Queue<(index: number) => void>();
  private trimTimer: NodeJS.Timeout | undefined;

  get loanCount(): number {
    return this.borrowers.size;
  }

  lend(borrower: object): Values {
    const indexes = this.lendable.splice(-LOAN_BATCH);
    for (const index of indexes) this.borrowers.set(index, borrower);
    return indexes;
  }

  reclaim(indexes: Values): void {
    for (const index of indexes) {
      this.borrowers.delete(index);
      spillBufferAt(this.memory, index).releasePages();
      this.lendable.push(index);
    }
  }

  /** For a borrower whose thread has ended. */
  reclaimAll(borrower: object): void {
    this.reclaim([...this.borrowers].flatMap(([index, holder]) => (holder === borrower ? [index] : [])));
  }

  /** Runs `request` with a buffer, once one is free. */
  async carry<T>(request: (index: number, buffer: IoBuffer) => Promise<T>): Promise<T> {
    const index =
      this.forRequests.pop() ??
      (await new Promise<number>((resolve) => {
        this.waiting.push(resolve);
      }));
    try {
      return await request(index, spillBufferAt(this.memory, index));
    } finally {
      const next = this.waiting.shift();
      if (next !== undefined) next(index);
      else if (this.forRequests.push(index) === Share.requests) this.trimWhenIdle();
    }
  }

  /** For when no thread can use the buffers any more. */
  close(): void {
    clearTimeout(this.trimTimer);
    this.memory.releasePages();
  }

  private trimWhenIdle(): void {
    this.trimTimer ??= setTimeout(() => {
      this.trimTimer = undefined;
      for (const index of this.forRequests) spillBufferAt(this.memory, index).releasePages();
    }, TRIM_DELAY_MS).unref();
  }
}
