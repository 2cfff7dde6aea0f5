import { setTimeout as sleep } from 'node:timers/promises';
import { EngineError } from '../../../config/errors.js';
import { Command, ExportFlag } from '../../nbd/protocol.js';
import type { Thread } from '../../thread.js';
import { Connection, ConnectionLost, type Offer, type Target } from './connection.js';
import { Journal } from './journal.js';
import type { Exchange, Request } from './replies.js';

const RETRY_MS = 200;
const FLUSH: Request = { type: Command.flush, flags: 0, offset: 0, length: 0 };

/** Repeats `attempt` until it succeeds or `deadlineMs` has passed. It always tries once. */
export async function retryUntil<T>(deadlineMs: number, attempt: () => Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (performance.now() >= deadlineMs) throw error;
    }
    await sleep(RETRY_MS);
  }
}

/** Whether requests that suit the export as it `was` suit it as it is `now`. */
export function isSameExport(was: Offer, now: Offer): boolean {
  const needed = was.flags & (ExportFlag.flush | ExportFlag.trim | ExportFlag.zeroes);
  return (
    now.sizeBytes === was.sizeBytes &&
    (now.flags & needed) === needed &&
    (now.flags & ~was.flags & ExportFlag.readOnly) === 0 &&
    (now.hasBlockStatus || !was.hasBlockStatus) &&
    now.blockSizes?.minimum === was.blockSizes?.minimum &&
    now.blockSizes?.maximum === was.blockSizes?.maximum
  );
}

/**
 * A node's main connection, through losses of it. A server that comes back may have lost the writes that it had not
 * flushed. With a reconnect delay they are sent again. Without one, every later flush fails.
 */
export class Session {
  private readonly offer: Offer;
  private readonly journal: Journal;
  private reconnecting: Promise<void> | undefined;
  private makingRoom: Promise<void> | undefined;
  /** When requests stop waiting for the server, from the first that missed it. */
  private outageDeadlineMs: number | undefined;
  private hasLostWrites = false;

  /** `flushes` is false where a flush has nothing to do. */
  constructor(
    private readonly thread: Thread,
    private readonly target: Target,
    private connection: Connection,
    private readonly delayMs: number,
    private readonly flushes: boolean,
  ) {
    this.offer = connection.offer;
    this.journal = new Journal(thread.aio.buffers, delayMs > 0);
  }

  async send(request: Request): Promise<Exchange> {
    // Its own limit, for a request that ends every connection that it is sent on.
    let deadlineMs: number | undefined;
    for (;;) {
      if (this.connection.isLost) await (this.reconnecting ??= this.reconnect());
      try {
        return await this.connection.send(request);
      } catch (error) {
        if (!(error instanceof ConnectionLost)) throw error;
        if (deadlineMs !== undefined) await sleep(RETRY_MS);
        deadlineMs ??= performance.now() + this.delayMs;
        if (performance.now() >= deadlineMs) throw error;
      }
    }
  }

  /** Sends a request whose effect a flush must make durable. */
  async change(request: Request): Promise<void> {
    while (this.journal.isFull) {
      await (this.makingRoom ??= this.flushJournal().finally(() => (this.makingRoom = undefined)));
    }
    await this.send(request);
    if (this.flushes) this.journal.record(request);
  }

  async flush(): Promise<void> {
    if (!this.journal.isEmpty) await this.flushJournal();
    if (!this.hasLostWrites) return;
    throw new EngineError(
      'EIO',
      `Writes to ${this.target.label} may be lost: the connection broke before they were flushed. ` +
        'Check the data and open the node again. With reconnect-delay, such writes are sent again.',
    );
  }

  async close(): Promise<void> {
    await this.connection.close();
    this.journal.forget(this.journal.position);
  }

  private async flushJournal(): Promise<void> {
    const { position } = this.journal;
    await this.send(FLUSH);
    this.journal.forget(position);
  }

  private async reconnect(): Promise<void> {
    const { label, address } = this.target;
    const { log } = this.thread;
    try {
      await this.connection.ended;
      if (address.type === 'fd') throw new EngineError('EIO', 'a descriptor cannot be connected again');
      if (this.outageDeadlineMs === undefined) log.warn({}, `Lost ${label}. Connecting again.`);
      this.outageDeadlineMs ??= performance.now() + this.delayMs;
      this.connection = await retryUntil(this.outageDeadlineMs, () => this.connect());
      this.outageDeadlineMs = undefined;
      log.info({}, `Connected to ${label} again`);
    } catch (cause) {
      throw new EngineError('EIO', `Cannot reach ${label}: ${EngineError.from(cause).message}`, { cause });
    } finally {
      this.reconnecting = undefined;
    }
  }

  private async connect(): Promise<Connection> {
    const connection = await Connection.open(this.thread.aio, this.target);
    try {
      if (!isSameExport(this.offer, connection.offer)) {
        throw new EngineError('EIO', 'its size or its abilities have changed');
      }
      if (!this.journal.keepsCopies && !this.journal.isEmpty) this.hasLostWrites = true;
      // One at a time, because they may overlap.
      for (const request of this.journal.entries) await connection.send(request);
      return connection;
    } catch (error) {
      await connection.close();
      throw error;
    }
  }
}
