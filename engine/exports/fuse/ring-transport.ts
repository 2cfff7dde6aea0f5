import { EngineError } from '../../../config/errors.js';
import { native, type Outcome } from '../../../native/index.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import type { Ring } from '../../aio/ring.js';
import type { FuseHandler } from './handler.js';
import { MAX_TRANSFER_BYTES, NOTIFY_RETRIEVE, OutHeader, RetrieveOut, ROOT_NODE_ID } from './protocol.js';
import { createNotice } from './request.js';
import { CONTROL_BYTES, type EntryOwner, RingEntry } from './ring-entry.js';

/** The memory of new entries: their headers, and then a payload for each. */
export function takeRingMemory(pool: BufferPool, entryCount: number): IoBuffer[] {
  const control = pool.take(entryCount * CONTROL_BYTES);
  control.zero();
  return [control, ...Array.from({ length: entryCount }, () => pool.take(MAX_TRANSFER_BYTES))];
}

/**
 * This thread's share of a mount's FUSE-over-io_uring queues. Entries cannot be withdrawn: the kernel hands
 * them back when the connection ends.
 */
export class RingTransport implements EntryOwner {
  /** Resolves once the kernel holds no entry. */
  readonly released: Promise<void>;
  private liveEntries = 0;
  private failure: EngineError | undefined;
  private release!: () => void;

  /** `onFailure` hears of the first entry that the kernel hands back. */
  constructor(
    readonly ring: Ring,
    readonly fd: number,
    readonly handler: FuseHandler,
    private readonly onFailure: (error: EngineError) => void,
  ) {
    this.released = new Promise((resolve) => (this.release = resolve));
  }

  /** `memory` is from `takeRingMemory`, here or on a thread that has died. Throws if the kernel refuses an entry. */
  start(queues: number[], [control, ...payloads]: IoBuffer[]): void {
    this.ring.cancelCommandsOnExit();
    this.liveEntries = payloads.length;
    for (const [index, payload] of payloads.entries()) {
      const header = control!.slice(index * CONTROL_BYTES, CONTROL_BYTES);
      new RingEntry(this, queues[index % queues.length]!, header, payload).start();
    }
    // Success is silent, but a refusal completes during the submission. A reply that was not needed takes two.
    this.ring.poll();
    this.ring.poll();
    if (this.failure !== undefined) throw this.failure;
  }

  /**
   * Requests that came while a queue had no entries are handed out only after a reply on that queue. So this asks
   * for none of the file's cached bytes, which the kernel sends as a request on the queue of the asking CPU.
   */
  prod(queue: number): void {
    const notice = createNotice(NOTIFY_RETRIEVE, RetrieveOut);
    const body = notice.slice(OutHeader.bytes);
    // The request takes this id. It is even, as the kernel's own are, and far above them.
    body.setU32(RetrieveOut.unique, (Math.random() * 2 ** 31) << 1);
    body.setU32(RetrieveOut.unique + 4, 1 << 30);
    body.setU64(RetrieveOut.nodeId, ROOT_NODE_ID);
    // It fails for a CPU that is offline, or that this process may not use.
    native.writeOnCpu(this.fd, notice.bytes(), queue);
  }

  /** Whether `released` is still to come. */
  get isLive(): boolean {
    return this.liveEntries > 0;
  }

  retire(outcome: Outcome): void {
    if (this.failure === undefined) {
      this.failure = EngineError.fromErrno(outcome, 'The kernel refused a FUSE-over-io_uring entry');
      this.onFailure(this.failure);
    }
    if (--this.liveEntries === 0) this.release();
  }
}
