import type { Writable } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import type { Caller } from '../commands/handler.js';

/** How long a client that does not read can hold up a shutdown. */
const FAREWELL_MS = 1000;

export interface Source {
  /** It ends, and does not throw, when reading fails or is stopped. */
  readonly chunks: AsyncIterable<Uint8Array>;
  takeDescriptor?(): number | undefined;
  /** Lets go of the client, for reading and writing. */
  stop(): void;
}

/** One client of a chardev. Output that cannot be delivered is dropped, and what the client has sent is still read. */
export class Connection implements Caller {
  readonly input: AsyncIterable<Uint8Array>;
  /** Resolves on `destroy`. */
  readonly closed: Promise<void>;
  private announceClosed!: () => void;
  private isOpen = true;
  private canWrite = true;
  private unsentWrites = 0;
  private readonly waiting: (() => void)[] = [];

  constructor(
    private readonly source: Source,
    private readonly output: Writable,
  ) {
    this.input = source.chunks;
    this.closed = new Promise((resolve) => (this.announceClosed = resolve));
    output.on('error', this.giveUpWriting);
  }

  get unreadBytes(): number {
    return this.canWrite ? this.output.writableLength : 0;
  }

  takeDescriptor(): number | undefined {
    return this.source.takeDescriptor?.();
  }

  write(text: string): void {
    if (!this.canWrite) return;
    this.unsentWrites++;
    this.output.write(text, () => {
      if (--this.unsentWrites === 0) this.wake();
    });
  }

  /** Resolves once the system has taken all output, or never will. */
  async drained(): Promise<void> {
    if (this.canWrite && this.unsentWrites > 0)
      await new Promise<void>((resolve) => this.waiting.push(resolve));
  }

  /** Gives the client a moment to take the last replies. */
  async close(): Promise<void> {
    const timer = new AbortController();
    await Promise.race([this.drained(), setTimeout(FAREWELL_MS, undefined, timer)]);
    timer.abort();
    this.destroy();
  }

  destroy(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.giveUpWriting();
    this.source.stop();
    this.announceClosed();
  }

  private readonly giveUpWriting = (): void => {
    this.canWrite = false;
    this.wake();
  };

  private wake(): void {
    for (const resolve of this.waiting.splice(0)) resolve();
  }
}
