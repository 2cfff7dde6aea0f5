import { EngineError } from '../../config/errors.js';
import type { IoBuffer } from '../aio/buffer.js';
import type { Extent } from './driver.js';
import type { BlockNode, ZeroOptions } from './node.js';

export interface BackendOptions {
  writable: boolean;
  /** Flush every change before it is acknowledged. */
  writethrough: boolean;
}

/**
 * The door through which one user, such as an export, reaches a node from one thread. It counts the requests
 * inside and can hold new ones back, which is what a drain is made of. `BlockNode` describes the requests.
 * `durable` asks for a flush before the request counts as done.
 */
export class Backend {
  readonly writable: boolean;
  private readonly writethrough: boolean;
  private inFlight = 0;
  private drainDepth = 0;
  private closed = false;
  private waitingToEnter: (() => void)[] = [];
  private waitingForQuiet: (() => void)[] = [];

  /** `node` may be swapped inside a drain. */
  constructor(
    public node: BlockNode,
    { writable, writethrough }: BackendOptions,
  ) {
    this.writable = writable;
    this.writethrough = writethrough;
  }

  get size(): number {
    return this.node.size;
  }

  // Reads and writes spell out what `run` and `change` do, to spare the hot path their closures.

  async read(offset: number, buffer: IoBuffer): Promise<void> {
    while (!this.tryEnter()) await this.opened();
    try {
      await this.node.read(offset, buffer);
    } finally {
      this.leave();
    }
  }

  async write(offset: number, buffer: IoBuffer, durable = false): Promise<void> {
    this.checkWritable();
    while (!this.tryEnter()) await this.opened();
    try {
      await this.node.write(offset, buffer);
      if (durable || this.writethrough) await this.node.flush();
    } finally {
      this.leave();
    }
  }

  writeZeroes(offset: number, length: number, options?: ZeroOptions, durable = false): Promise<void> {
    return this.change(durable, () => this.node.writeZeroes(offset, length, options));
  }

  discard(offset: number, length: number, durable = false): Promise<void> {
    return this.change(durable, () => this.node.discard(offset, length));
  }

  truncate(size: number): Promise<void> {
    return this.change(false, () => this.node.truncate(size));
  }

  grow(size: number): Promise<void> {
    return this.change(false, () => this.node.grow(size));
  }

  reserve(offset: number, length: number): Promise<boolean> {
    return this.change(false, () => this.node.reserve(offset, length));
  }

  flush(): Promise<void> {
    return this.run(() => this.node.flush());
  }

  blockStatus(offset: number, length: number): Promise<Extent> {
    return this.run(() => this.node.blockStatus(offset, length));
  }

  allocatedBytes(): Promise<number> {
    return this.run(() => this.node.allocatedBytes());
  }

  /** Holds new requests back until `resume`, and resolves once none is in flight. Drains nest. */
  drain(): Promise<void> {
    this.drainDepth++;
    if (this.inFlight === 0) return Promise.resolve();
    return new Promise((resolve) => this.waitingForQuiet.push(resolve));
  }

  resume(): void {
    if (--this.drainDepth === 0) this.admit();
  }

  /** Fails held and future requests with ENOTCONN, and resolves once none is in flight. */
  close(): Promise<void> {
    this.closed = true;
    this.admit();
    return this.drain();
  }

  private async run<T>(request: () => Promise<T>): Promise<T> {
    while (!this.tryEnter()) await this.opened();
    try {
      return await request();
    } finally {
      this.leave();
    }
  }

  private change<T>(durable: boolean, request: () => Promise<T>): Promise<T> {
    return this.run(async () => {
      this.checkWritable();
      const result = await request();
      if (durable || this.writethrough) await this.node.flush();
      return result;
    });
  }

  private checkWritable(): void {
    if (!this.writable)
      throw new EngineError('EROFS', `Node "${this.node.name}" was not opened for writing.`);
  }

  private tryEnter(): boolean {
    if (this.drainDepth > 0) return false;
    this.inFlight++;
    return true;
  }

  private opened(): Promise<void> {
    if (this.closed) throw new EngineError('ENOTCONN', `Node "${this.node.name}" is no longer served here.`);
    return new Promise((resolve) => this.waitingToEnter.push(resolve));
  }

  private admit(): void {
    for (const resolve of this.waitingToEnter.splice(0)) resolve();
  }

  private leave(): void {
    if (--this.inFlight > 0 || this.waitingForQuiet.length === 0) return;
    for (const resolve of this.waitingForQuiet.splice(0)) resolve();
  }
}
