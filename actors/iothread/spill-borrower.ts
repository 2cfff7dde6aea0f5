import type { IoBuffer } from '../../engine/aio/buffer.js';
import type { SpillSource } from '../../engine/thread.js';
import { type Mailbox, MAX_VALUES } from '../mailbox.js';
import { SpillCall } from '../messages.js';
import { spillBufferAt } from '../spill-pool.js';

const RETURN_INTERVAL_MS = 1000;

/** An IOThread's stock of the supervisor's spill-over buffers. It grows with demand, and goes back when unused. */
export class SpillBorrower implements SpillSource {
  private readonly indexes = new Map<IoBuffer, number>();
  private readonly stock: IoBuffer[] = [];
  private readonly listeners = new Set<() => void>();
  /** How many at the bottom of the stock have lain there for the whole interval. */
  private unusedCount = 0;
  private asking = false;
  private returnTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly supervisor: Mailbox,
    readonly memory: IoBuffer,
  ) {}

  take(): IoBuffer | undefined {
    const buffer = this.stock.pop();
    this.unusedCount = Math.min(this.unusedCount, this.stock.length);
    if (buffer === undefined && !this.asking) void this.ask();
    return buffer;
  }

  give(buffer: IoBuffer): void {
    this.stock.push(buffer);
    this.scheduleReturn();
  }

  onLoan(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  private async ask(): Promise<void> {
    this.asking = true;
    const lent = await this.supervisor.call(SpillCall.borrow, []);
    this.asking = false;
    for (const index of lent) {
      const buffer = spillBufferAt(this.memory, index);
      this.indexes.set(buffer, index);
      this.give(buffer);
    }
    if (lent.length > 0) for (const listener of this.listeners) listener();
  }

  private scheduleReturn(): void {
    this.returnTimer ??= setTimeout(() => {
      this.returnTimer = undefined;
      this.returnUnused();
    }, RETURN_INTERVAL_MS).unref();
  }

  private returnUnused(): void {
    const unused = this.stock.splice(0, this.unusedCount);
    const indexes = unused.map((buffer) => this.indexes.get(buffer)!);
    for (const buffer of unused) this.indexes.delete(buffer);
    while (indexes.length > 0) void this.supervisor.call(SpillCall.giveBack, indexes.splice(0, MAX_VALUES));
    this.unusedCount = this.stock.length;
    if (this.stock.length > 0) this.scheduleReturn();
  }
}
