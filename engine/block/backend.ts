import { performance } from 'node:perf_hooks';
import { EngineError } from '../../config/errors.js';
import type { IoBuffer } from '../aio/buffer.js';
import {
  type Cells,
  countFailure,
  countSuccess,
  Operation,
  type OperationIndex,
  OPERATIONS,
} from '../monitoring/statistics.js';
import { TracePoint, tracer } from '../monitoring/trace.js';
import type { Extent } from './driver.js';
import { LostWrites } from './lost-writes.js';
import type { BlockNode, ZeroOptions } from './node.js';
import { checkSizeHolds } from './size-hold.js';

export interface BackendOptions {
  writable: boolean;
  /** Flush every change before it is acknowledged. */
  writethrough: boolean;
  /** Flush a change before it is acknowledged if the node `hasUnsavedChanges`. */
  savesChanges?: boolean | undefined;
  /** Where to count its requests. Without them, it counts nothing and reads no clock. */
  cells?: Cells | undefined;
  /** The user's `LostWrites`, and the thread that this backend is on. */
  lostWrites?: { memory: SharedArrayBuffer; threadIndex: number };
}

/**
 * The door through which one user, such as an export, reaches a node from one thread. It counts the requests
 * inside and can hold new ones back, which is what a drain is made of. `BlockNode` describes the requests.
 * `durable` asks for a flush before the request counts as done.
 */
export class Backend {
  readonly writable: boolean;
  private readonly writethrough: boolean;
  private readonly savesChanges: boolean;
  private readonly cells: Cells | undefined;
  private readonly lostWrites: LostWrites;
  private readonly threadIndex: number;
  private isSuspended = false;
  private inFlight = 0;
  private drainDepth = 0;
  private closed = false;
  private waitingToEnter: (() => void)[] = [];
  private waitingForQuiet: (() => void)[] = [];

  /** `node` may be swapped inside a drain. */
  constructor(
    public node: BlockNode,
    { writable, writethrough, savesChanges = false, cells, lostWrites }: BackendOptions,
  ) {
    this.writable = writable;
    this.writethrough = writethrough;
    this.savesChanges = savesChanges;
    this.cells = cells;
    this.lostWrites = new LostWrites(lostWrites?.memory);
    this.threadIndex = lostWrites?.threadIndex ?? 0;
  }

  get size(): number {
    return this.node.size;
  }

  get isClosed(): boolean {
    return this.closed;
  }

  // Reads and writes spell out what `counted`, `run` and `change` do, to spare the hot path their closures.

  async read(offset: number, buffer: IoBuffer): Promise<void> {
    const startMs = this.begin(Operation.read, offset, buffer.length);
    for (;;) {
      while (!this.tryEnter()) await this.opened();
      try {
        await this.node.read(offset, buffer);
        if (!this.isSuspended) break;
      } catch (error) {
        if (!this.isSuspended) throw this.fail(Operation.read, offset, buffer.length, error);
      } finally {
        this.leave();
      }
    }
    this.succeed(Operation.read, offset, buffer.length, startMs);
  }

  async write(offset: number, buffer: IoBuffer, durable = false): Promise<void> {
    const startMs = this.begin(Operation.write, offset, buffer.length);
    for (;;) {
      while (!this.tryEnter()) await this.opened();
      try {
        this.checkWritable();
        await this.node.write(offset, buffer);
        if (durable || this.mustFlush) await this.node.flush();
        if (!this.isSuspended) break;
      } catch (error) {
        if (!this.isSuspended) throw this.fail(Operation.write, offset, buffer.length, error);
      } finally {
        this.leave();
      }
    }
    this.succeed(Operation.write, offset, buffer.length, startMs);
  }

  writeZeroes(offset: number, length: number, options?: ZeroOptions, durable = false): Promise<void> {
    return this.counted(Operation.zero, offset, length, () =>
      this.change(durable, () => this.node.writeZeroes(offset, length, options)),
    );
  }

  discard(offset: number, length: number, durable = false): Promise<void> {
    return this.counted(Operation.discard, offset, length, () =>
      this.change(durable, () => this.node.discard(offset, length)),
    );
  }

  truncate(size: number): Promise<void> {
    return this.change(false, () => {
      checkSizeHolds(this.node, size);
      return this.node.truncate(size);
    });
  }

  grow(size: number): Promise<void> {
    return this.change(false, () => {
      if (size > this.size) checkSizeHolds(this.node, size);
      return this.node.grow(size, true);
    });
  }

  reserve(offset: number, length: number): Promise<boolean> {
    return this.change(false, () => this.node.reserve(offset, length));
  }

  /** `atClose`: a client is only closing a descriptor. See `LostWrites.check`. */
  flush(atClose = false): Promise<void> {
    const { reportedCount } = this.lostWrites;
    return this.counted(Operation.flush, 0, 0, async () => {
      await this.run(() => this.node.flush());
      this.lostWrites.check(reportedCount, this.threadIndex, this.node.name, atClose);
    });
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
    tracer.record('blk_drain_begin', { node: this.node.name, inFlight: this.inFlight });
    return this.quiet();
  }

  resume(): void {
    tracer.record('blk_drain_end', { node: this.node.name, held: this.waitingToEnter.length });
    if (--this.drainDepth === 0) this.admit();
  }

  /**
   * A drain for when another thread has died. A request in flight may fail for that reason alone, or be overtaken by
   * one of the dead thread's, so however it ends, it is done again after `reinstate`. Suspensions do not nest.
   */
  suspend(): Promise<void> {
    if (!this.isSuspended) this.drainDepth++;
    this.isSuspended = true;
    return this.quiet();
  }

  /** No request may be in flight. */
  reinstate(node: BlockNode): void {
    this.node = node;
    if (!this.isSuspended) return;
    this.isSuspended = false;
    if (--this.drainDepth === 0) this.admit();
  }

  /** Fails held and future requests with ENOTCONN, and resolves once none is in flight. */
  close(): Promise<void> {
    this.closed = true;
    this.admit();
    return this.drain();
  }

  private async counted(
    operation: OperationIndex,
    offset: number,
    length: number,
    request: () => Promise<void>,
  ): Promise<void> {
    const startMs = this.begin(operation, offset, length);
    try {
      await request();
    } catch (error) {
      throw this.fail(operation, offset, length, error);
    }
    this.succeed(operation, offset, length, startMs);
  }

  /** Returns the time for `succeed`. */
  private begin(operation: OperationIndex, offset: number, length: number): number {
    if (tracer.isOn(TracePoint.blk_request)) this.trace(operation, offset, length);
    return this.cells === undefined ? 0 : performance.now();
  }

  private succeed(operation: OperationIndex, offset: number, length: number, startMs: number): void {
    if (this.cells !== undefined) countSuccess(this.cells, operation, length, startMs);
    if (tracer.isOn(TracePoint.blk_request_done)) this.trace(operation, offset, length, 'ok');
  }

  private fail(operation: OperationIndex, offset: number, length: number, error: unknown): unknown {
    if (this.cells !== undefined) countFailure(this.cells, operation);
    this.trace(operation, offset, length, EngineError.from(error).code);
    return error;
  }

  private trace(operation: OperationIndex, offset: number, length: number, result?: string): void {
    const fields = { node: this.node.name, operation: OPERATIONS[operation], offset, length };
    if (result === undefined) tracer.record('blk_request', fields);
    else tracer.record('blk_request_done', { ...fields, result });
  }

  /** Runs any work on the node as one request, which a drain waits for. It must be safe to repeat: see `suspend`. */
  async run<T>(request: () => Promise<T>): Promise<T> {
    for (;;) {
      while (!this.tryEnter()) await this.opened();
      try {
        const result = await request();
        if (!this.isSuspended) return result;
      } catch (error) {
        if (!this.isSuspended) throw error;
      } finally {
        this.leave();
      }
    }
  }

  private change<T>(durable: boolean, request: () => Promise<T>): Promise<T> {
    return this.run(async () => {
      this.checkWritable();
      const result = await request();
      if (durable || this.mustFlush) await this.node.flush();
      return result;
    });
  }

  private get mustFlush(): boolean {
    return this.writethrough || (this.savesChanges && this.node.hasUnsavedChanges);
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

  private quiet(): Promise<void> {
    if (this.inFlight === 0) return Promise.resolve();
    return new Promise((resolve) => this.waitingForQuiet.push(resolve));
  }

  private admit(): void {
    for (const resolve of this.waitingToEnter.splice(0)) resolve();
  }

  private leave(): void {
    if (--this.inFlight > 0 || this.waitingForQuiet.length === 0) return;
    for (const resolve of this.waitingForQuiet.splice(0)) resolve();
  }
}
