import type { BufferPool } from '../../aio/buffer-pool.js';
import type { IoBuffer } from '../../aio/buffer.js';

export interface Change {
  buffer?: IoBuffer | undefined;
}

/** At this size the session flushes, so that the journal can forget. */
const FULL_BYTES = 64 * 1024 * 1024;
const SMALLEST_ENTRY_BYTES = 4096;

/** The changes that a server has acknowledged and not yet flushed, which its restart may undo. */
export class Journal<Request extends Change> {
  /** How many changes there have ever been, and how many of them are on the server's disk. */
  private recordedCount = 0;
  private flushedCount = 0;
  private readonly copies: Request[] = [];
  private heldBytes = 0;

  /** Without `keepsCopies` it only counts. */
  constructor(
    private readonly pool: BufferPool,
    readonly keepsCopies: boolean,
  ) {}

  get position(): number {
    return this.recordedCount;
  }

  get isEmpty(): boolean {
    return this.recordedCount === this.flushedCount;
  }

  get isFull(): boolean {
    return this.heldBytes >= FULL_BYTES;
  }

  /** Oldest first. */
  get entries(): readonly Request[] {
    return this.copies;
  }

  record(request: Request): void {
    this.recordedCount++;
    if (!this.keepsCopies) return;
    const buffer = request.buffer && this.pool.take(request.buffer.length);
    buffer?.copyFrom(request.buffer!);
    this.copies.push({ ...request, buffer });
    this.heldBytes += weigh(request);
  }

  /** Forgets what was recorded before `position` was read. */
  forget(position: number): void {
    if (position <= this.flushedCount) return;
    for (const request of this.copies.splice(0, position - this.flushedCount)) {
      if (request.buffer !== undefined) this.pool.give(request.buffer);
      this.heldBytes -= weigh(request);
    }
    this.flushedCount = position;
  }
}

function weigh({ buffer }: Change): number {
  return Math.max(SMALLEST_ENTRY_BYTES, buffer?.length ?? 0);
}
