import { EngineError } from '../../config/errors.js';
import { BufferPool } from './buffer-pool.js';
import type { Doorbell } from './doorbell.js';
import { EventLoop } from './event-loop.js';
import type { PollSettings } from './poll-budget.js';
import { Ring } from './ring.js';
import { ThreadPool } from './thread-pool.js';

/** Everything that one thread needs to do I/O. */
export class AioContext {
  readonly loop: EventLoop;
  readonly buffers = new BufferPool();
  readonly pool: ThreadPool;
  /** Missing where the host refuses io_uring. */
  readonly ring: Ring | undefined;
  private readonly ringError: EngineError | undefined;

  constructor(doorbell: Doorbell, polling: PollSettings) {
    this.loop = new EventLoop(doorbell, polling);
    this.pool = new ThreadPool(this.loop);
    try {
      this.ring = new Ring(this.loop);
    } catch (error) {
      this.ringError = EngineError.from(error);
    }
  }

  /** The ring, or an error that says why there is none. */
  requireRing(): Ring {
    if (this.ring === undefined) throw this.ringError!;
    return this.ring;
  }

  /** Operations still in flight never complete. */
  close(): void {
    this.loop.close();
    this.ring?.close();
    this.pool.close();
  }
}
