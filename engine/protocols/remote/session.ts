import { setTimeout as sleep } from 'node:timers/promises';
import { EngineError, hasCode } from '../../../config/errors.js';
import { coalesce } from '../../concurrency.js';
import type { Thread } from '../../thread.js';
import { type Change, Journal } from './journal.js';

const RETRY_MS = 200;

/** The request may or may not have been carried out, and can be sent again on another connection. */
export class ConnectionLost extends EngineError {}

export interface Link<Request, Reply> {
  readonly isLost: boolean;
  /** Resolves once a lost connection no longer touches any request's buffer. */
  readonly ended: Promise<unknown>;
  send(request: Request): Promise<Reply>;
  close(): Promise<void>;
}

export interface Server<Request, Reply> {
  /** For messages. */
  readonly label: string;
  /** How long requests wait for it once it is lost. */
  readonly delayMs: number;
  /** Undefined where a flush has nothing to do. */
  readonly flushRequest: Request | undefined;
  /** Set if it can never be connected again, to the reason. */
  readonly whyFinal?: string | undefined;
  /** It may report lost writeback only once, as fsync does. So flushes take turns, and after one has failed all do. */
  readonly reportsLossOnce?: boolean;
  /** Rejects if the image is no longer the same. */
  connect(): Promise<Link<Request, Reply>>;
}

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

/**
 * A node's main connection, through losses of it. A server that comes back may have lost the writes that it had not
 * flushed. With a reconnect delay they are sent again. Without one, every later flush fails.
 */
export class RemoteSession<Request extends Change, Reply> {
  private readonly journal: Journal<Request>;
  private reconnecting: Promise<void> | undefined;
  private makingRoom: Promise<void> | undefined;
  /** When requests stop waiting for the server, from the first that missed it. */
  private outageDeadlineMs: number | undefined;
  private hasLostWrites = false;
  private flushFailure: EngineError | undefined;
  private readonly flushJournal: () => Promise<void>;

  constructor(
    private readonly thread: Thread,
    private readonly server: Server<Request, Reply>,
    private connection: Link<Request, Reply>,
  ) {
    this.journal = new Journal(thread.aio.buffers, server.delayMs > 0);
    const flush = (): Promise<void> => this.sendFlush();
    this.flushJournal = server.reportsLossOnce === true ? coalesce(flush) : flush;
  }

  async send(request: Request): Promise<Reply> {
    // Its own limit, for a request that ends every connection that it is sent on.
    let deadlineMs: number | undefined;
    for (;;) {
      if (this.connection.isLost) await (this.reconnecting ??= this.reconnect());
      try {
        return await this.connection.send(request);
      } catch (error) {
        if (!(error instanceof ConnectionLost)) throw this.noteRefusal(request, error);
        if (deadlineMs !== undefined) await sleep(RETRY_MS);
        deadlineMs ??= performance.now() + this.server.delayMs;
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
    if (this.server.flushRequest !== undefined) this.journal.record(request);
  }

  async flush(): Promise<void> {
    if (!this.journal.isEmpty) await this.flushJournal();
    if (!this.hasLostWrites) return;
    throw new EngineError(
      'EIO',
      `Writes to ${this.server.label} may be lost: the connection broke before they were flushed. ` +
        'Check the data, then delete the node and add it again. With reconnect-delay, such writes are sent again.',
    );
  }

  async close(): Promise<void> {
    await this.connection.close();
    this.journal.forget(this.journal.position);
  }

  private noteRefusal(request: Request, error: unknown): unknown {
    const { reportsLossOnce, flushRequest } = this.server;
    if (reportsLossOnce === true && request === flushRequest && hasCode(error, 'EIO', 'ENOSPC', 'EDQUOT'))
      this.flushFailure ??= EngineError.from(error, 'writes may be lost, because a flush failed');
    return error;
  }

  private async sendFlush(): Promise<void> {
    if (this.flushFailure !== undefined) throw this.flushFailure;
    const { position } = this.journal;
    await this.send(this.server.flushRequest!);
    this.journal.forget(position);
  }

  private async reconnect(): Promise<void> {
    const { label, whyFinal, delayMs } = this.server;
    const { log } = this.thread;
    try {
      await this.connection.ended;
      if (whyFinal !== undefined) throw new EngineError('EIO', whyFinal);
      if (this.outageDeadlineMs === undefined) log.warn({}, `Lost ${label}. Connecting again.`);
      this.outageDeadlineMs ??= performance.now() + delayMs;
      this.connection = await retryUntil(this.outageDeadlineMs, () => this.connect());
      this.outageDeadlineMs = undefined;
      log.info({}, `Connected to ${label} again`);
    } catch (cause) {
      throw new EngineError('EIO', `Cannot reach ${label}: ${EngineError.from(cause).message}`, { cause });
    } finally {
      this.reconnecting = undefined;
    }
  }

  private async connect(): Promise<Link<Request, Reply>> {
    const connection = await this.server.connect();
    try {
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
