import { setTimeout } from 'node:timers/promises';
import { EngineError, type ErrorRecord } from '../../config/errors.js';
import { concurrently } from '../concurrency.js';
import { Pacer } from '../pacer.js';
import type { Backlog } from './backlog.js';
import { EarlyFlusher } from './early-flusher.js';
import { CHUNK_BYTES, type JobFilter, TargetError } from './filter.js';
import type { JobSignals } from './signals.js';

/** The largest step over holes. */
const LIGHT_CHUNK_BYTES = 64 * 1024 * 1024;
/** How often a job that waits looks at its signals and its backlog. */
const POLL_MS = 25;
/** Under a speed limit, a request moves this many seconds' worth. */
const SLICE_SECONDS = 0.1;
/** A backlog that clients keep from emptying counts as worked off when it was small after this many passes. */
const CLOSE_PASSES = 3;

export interface WorkOrder {
  /**
   * `pass`: reach the end of the disk once. `empty`: work off the backlog. `follow`: keep it empty until stopped.
   * `idle`: leave the copying to the filter until stopped.
   */
  goal: 'pass' | 'empty' | 'follow' | 'idle';
  parallelRequests: number;
  /** A backlog of this size is small. */
  slackBytes: number;
  /** Clients are drained: heed no limit and no signal. */
  isFinal?: boolean;
}

export type WorkOutcome =
  { kind: 'reached' | 'stopped' } | { kind: 'failed'; operation: 'read' | 'write'; error: ErrorRecord };

/** Runs a request on the filter's present instance, and makes a drain wait for it. */
export type FilterGate = <T>(request: (filter: JobFilter) => Promise<T>) => Promise<T>;

/** One stretch of a job's copying, on its IOThread. All that must outlast it is in shared memory. */
export class Worker {
  private readonly pacer = new Pacer();
  /** The last extent that was asked for. It only sizes the requests, so it may be out of date. */
  private known = { start: 0, end: 0, isLight: false };
  private readonly flusher = new EarlyFlusher(() =>
    this.enter((filter) => filter.target.flush().catch(TargetError.rethrow)),
  );
  private limit = { speed: 0, dueMs: 0 };

  constructor(
    private readonly enter: FilterGate,
    private readonly backlog: Backlog,
    private readonly signals: JobSignals,
    private readonly order: WorkOrder,
  ) {}

  /** No request is in flight once this resolves. Having reached its goal, it has flushed the target. */
  async run(): Promise<WorkOutcome> {
    try {
      await this.survey();
      await this.makePasses();
      if (this.isStopped) return { kind: 'stopped' };
      await this.flusher.flush();
      return { kind: 'reached' };
    } catch (error) {
      const operation = error instanceof TargetError ? 'write' : 'read';
      return { kind: 'failed', operation, error: EngineError.from(error).toRecord() };
    }
  }

  private get isStopped(): boolean {
    return this.order.isFinal !== true && (this.signals.is('stop') || this.signals.is('broken'));
  }

  private async survey(): Promise<void> {
    const { backlog, signals } = this;
    while (signals.surveyed < backlog.sizeBytes && !this.isStopped) {
      const start = signals.surveyed;
      await this.enter(async (filter) => {
        const extent = await filter.blockStatus(start, backlog.sizeBytes - start);
        if (filter.isAboveBase(extent)) backlog.add(start, start + extent.length);
        signals.surveyed = start + extent.length;
      });
      await this.pacer.pause();
    }
  }

  private async makePasses(): Promise<void> {
    const { backlog, order } = this;
    while (order.goal === 'idle' && !this.isStopped) await setTimeout(POLL_MS);
    for (let closePasses = 0; !this.isStopped;) {
      if (order.goal === 'follow' && backlog.bytes <= order.slackBytes) await setTimeout(POLL_MS);
      if (order.goal === 'follow' && backlog.bytes === 0) continue;
      await this.makePass();
      if (order.goal === 'pass') return;
      if (order.goal === 'follow') continue;
      if (backlog.find(0, backlog.sizeBytes) === backlog.sizeBytes) return;
      closePasses = backlog.bytes <= order.slackBytes ? closePasses + 1 : 0;
      if (closePasses > CLOSE_PASSES) return;
    }
  }

  private makePass(): Promise<void> {
    const { backlog, signals } = this;
    return concurrently(this.order.parallelRequests, async (add) => {
      for (;;) {
        const start = backlog.find(signals.cursor, backlog.sizeBytes);
        if (start === backlog.sizeBytes) break;
        await this.awaitAllowance();
        if (this.isStopped) return;
        const end = await this.chunkEnd(start);
        signals.cursor = end;
        const working = this.work(start, end);
        // What a request costs is known only afterwards, so under a limit they go one at a time.
        if (this.limit.speed > 0) this.charge(await working);
        else await add(working);
        await this.pacer.pause();
      }
      signals.cursor = 0;
    });
  }

  private async work(start: number, end: number): Promise<number> {
    const bytes = await this.enter((filter) => filter.work(start, end));
    await this.flusher.note(bytes);
    return bytes;
  }

  private async chunkEnd(start: number): Promise<number> {
    const { backlog } = this;
    const { speed } = this.limit;
    const runEnd = backlog.find(start, Math.min(backlog.sizeBytes, start + LIGHT_CHUNK_BYTES), false);
    const dataBytes = speed > 0 ? Math.min(CHUNK_BYTES, Math.ceil(speed * SLICE_SECONDS)) : CHUNK_BYTES;
    const dataEnd = backlog.widen(start, Math.max(start + 1, Math.min(runEnd, start + dataBytes)))[1];
    if (dataEnd >= runEnd) return dataEnd;
    if (start < this.known.start || start >= this.known.end) {
      this.known = await this.enter(async (filter) => {
        const extent = await filter.blockStatus(start, backlog.sizeBytes - start);
        return { start, end: start + extent.length, isLight: filter.isLight(extent) };
      });
    }
    if (!this.known.isLight) return dataEnd;
    return Math.max(dataEnd, backlog.narrow(start, Math.min(runEnd, this.known.end))[1]);
  }

  private charge(bytes: number): void {
    const { limit } = this;
    const earliestMs = performance.now() - SLICE_SECONDS * 1000;
    limit.dueMs = Math.max(limit.dueMs, earliestMs) + (bytes / limit.speed) * 1000;
  }

  private async awaitAllowance(): Promise<void> {
    while (this.order.isFinal !== true && !this.isStopped) {
      const { speed } = this.signals;
      if (speed !== this.limit.speed) this.limit = { speed, dueMs: performance.now() };
      const waitMs = this.limit.dueMs - performance.now();
      if (waitMs <= 0) return;
      await setTimeout(Math.min(waitMs, POLL_MS));
    }
  }
}
