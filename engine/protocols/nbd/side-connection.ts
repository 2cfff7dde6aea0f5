import type { AioContext } from '../../aio/context.js';
import { Connection, type Offer, type Target } from './connection.js';
import { isSameExport } from './session.js';

const RETRY_MS = 5000;

/** A thread's own connection to a read-only export. It is only a short cut, so nothing ever waits for it. */
export class SideConnection {
  private connection: Connection | undefined;
  private connecting: Promise<void> | undefined;
  private nextAttemptMs = 0;
  private readonly closing = new AbortController();

  constructor(
    private readonly aio: AioContext,
    private readonly target: Target,
    private readonly offer: Offer,
  ) {}

  /** The connection if it is up. Otherwise this starts to make one, for later requests. */
  find(): Connection | undefined {
    if (this.connection?.isLost === false) return this.connection;
    if (performance.now() >= this.nextAttemptMs) this.connecting ??= this.connect();
    return undefined;
  }

  async close(): Promise<void> {
    this.closing.abort();
    await this.connecting;
    await this.connection?.close();
  }

  private async connect(): Promise<void> {
    const connection = await Connection.open(this.aio, this.target, this.closing.signal).catch(
      () => undefined,
    );
    if (connection !== undefined && isSameExport(this.offer, connection.offer)) this.connection = connection;
    else await connection?.close();
    this.nextAttemptMs = performance.now() + RETRY_MS;
    this.connecting = undefined;
  }
}
