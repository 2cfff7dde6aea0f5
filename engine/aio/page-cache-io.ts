import { performance } from 'node:perf_hooks';
import { native, type Outcome } from '../../native/index.js';
import type { IoBuffer } from './buffer.js';
import type { EventLoop } from './event-loop.js';
import type { FileIo } from './file-io.js';

/** A write to the page cache that takes this long had to wait for the disk. */
const STALL_MS = 4;
/** After a stall, writes stay off the thread this many times as long, so stalls cost it a bounded share. */
const BACK_OFF_FACTOR = 20;
const MAX_BACK_OFF_MS = 5000;
/** About what it costs, over both threads, to hand a write to another. */
const HAND_OVER_MS = 0.011;
/** Longer writes always cost more than that. */
const SMALL_BYTES = 16 * 1024;
/** Even while small writes are handed over, one in this many is timed here, in case they have become cheap. */
const SAMPLE_INTERVAL = 128;
const SAMPLE_WEIGHT = 1 / 8;
const MAX_INLINE_BYTES = 1024 * 1024;
/** A long chain of requests that all finish at once would never let the loop turn. */
const MAX_INLINE_PER_TURN = 128;

/**
 * Short cuts for a buffered file on a local file system, where most requests only copy to or from the page cache.
 * A plain system call is the quickest way to finish a lone request. Among many, reads do better in the ring's
 * batch, and writes on another thread (where io_uring puts them on ext4), unless they are cheaper than getting there.
 */
export class PageCacheIo implements FileIo {
  private turn = 0;
  private requestsThisTurn = 0;
  private requestsLastTurn = 0;
  private smallWriteCount = 0;
  private smallWriteMs = 0;
  private stalledUntilMs = 0;

  /** `batchesCachedReads` says that `slow` serves cached reads without a thread switch. */
  constructor(
    private readonly loop: EventLoop,
    private readonly slow: FileIo,
    private readonly batchesCachedReads: boolean,
  ) {}

  read(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome> {
    if (this.isAlone() || (!this.batchesCachedReads && this.requestsThisTurn <= MAX_INLINE_PER_TURN)) {
      const count = native.readCached(fd, buffer.address, buffer.length, offset);
      if (count > 0) return Promise.resolve(count);
    }
    return this.slow.read(fd, buffer, offset);
  }

  write(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome> {
    const isSmall = buffer.length <= SMALL_BYTES;
    const isAlone = this.isAlone() && this.loop.delegatedCount === 0 && buffer.length <= MAX_INLINE_BYTES;
    const isCheap =
      isSmall && (this.smallWriteMs < HAND_OVER_MS || ++this.smallWriteCount % SAMPLE_INTERVAL === 0);
    const startMs = performance.now();
    const mustYield = this.requestsThisTurn > MAX_INLINE_PER_TURN || startMs < this.stalledUntilMs;
    if (mustYield || !(isAlone || isCheap)) return this.handOver(fd, buffer, offset);
    const outcome = native.writeAt(fd, buffer.address, buffer.length, offset);
    const tookMs = performance.now() - startMs;
    // Capped, so that one preemption does not tip the average.
    if (isSmall)
      this.smallWriteMs += (Math.min(tookMs, 2 * HAND_OVER_MS) - this.smallWriteMs) * SAMPLE_WEIGHT;
    if (tookMs > STALL_MS)
      this.stalledUntilMs = startMs + Math.min(MAX_BACK_OFF_MS, tookMs * BACK_OFF_FACTOR);
    return Promise.resolve(outcome);
  }

  dataSync(fd: number): Promise<Outcome> {
    return this.slow.dataSync(fd);
  }

  allocate(fd: number, mode: number, offset: number, length: number): Promise<Outcome> {
    return this.slow.allocate(fd, mode, offset, length);
  }

  /** Counts a request, and guesses from the last turn whether others come with it. */
  private isAlone(): boolean {
    if (this.turn !== this.loop.turnCount) {
      this.turn = this.loop.turnCount;
      this.requestsLastTurn = this.requestsThisTurn;
      this.requestsThisTurn = 0;
    }
    return ++this.requestsThisTurn === 1 && this.requestsLastTurn <= 1;
  }

  private async handOver(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome> {
    this.loop.delegatedCount++;
    const outcome = await this.slow.write(fd, buffer, offset);
    this.loop.delegatedCount--;
    return outcome;
  }
}
