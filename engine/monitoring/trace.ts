import type { LogFields } from '../../config/logger.js';

/** Every trace point, with its place among the switches. */
export const TracePoint = {
  blk_request: 0,
  blk_request_done: 1,
  blk_drain_begin: 2,
  blk_drain_end: 3,
  fuse_request: 4,
  fuse_reply: 5,
  nbd_request: 6,
  nbd_reply: 7,
  qmp_command: 8,
  qmp_command_done: 9,
  qmp_event: 10,
} as const;
export type TracePointName = keyof typeof TracePoint;

/** Records that all threads together may have made and the supervisor has not yet written. */
const MAX_PENDING_RECORDS = 16_384;
const Counter = { pending: 0, dropped: 1 } as const;

export interface TraceRecord {
  /** Since the Unix epoch. */
  timeMs: number;
  point: TracePointName;
  fields: LogFields;
}

/** What one engine's threads share. */
export interface TraceMemory {
  switches: Uint8Array;
  counters: Int32Array;
}

export function createTraceMemory(): TraceMemory {
  return {
    switches: new Uint8Array(new SharedArrayBuffer(Object.keys(TracePoint).length)),
    counters: new Int32Array(new SharedArrayBuffer(Object.keys(Counter).length * 4)),
  };
}

/** Says that records are written, which makes room for more. Returns how many were dropped since the last call. */
export function retireRecords({ counters }: TraceMemory, count: number): number {
  Atomics.sub(counters, Counter.pending, count);
  return Atomics.exchange(counters, Counter.dropped, 0);
}

/** One thread's source of trace records. Ask `isOn` before building the fields, so that off costs one load. */
export class Tracer {
  private switches!: Uint8Array;
  private counters!: Int32Array;
  private deliver!: (records: TraceRecord[]) => void;
  private batch: TraceRecord[] = [];

  constructor() {
    this.connect(createTraceMemory(), () => undefined);
  }

  connect({ switches, counters }: TraceMemory, deliver: (records: TraceRecord[]) => void): void {
    this.switches = switches;
    this.counters = counters;
    this.deliver = deliver;
  }

  isOn(point: (typeof TracePoint)[TracePointName]): boolean {
    return this.switches[point] === 1;
  }

  /** Does nothing while the point is off. Drops the record if the reader is too far behind. */
  record(point: TracePointName, fields: LogFields): void {
    if (!this.isOn(TracePoint[point])) return;
    if (Atomics.load(this.counters, Counter.pending) >= MAX_PENDING_RECORDS) {
      Atomics.add(this.counters, Counter.dropped, 1);
      return;
    }
    Atomics.add(this.counters, Counter.pending, 1);
    const timeMs = performance.timeOrigin + performance.now();
    if (this.batch.push({ timeMs, point, fields }) === 1) setImmediate(this.flush);
  }

  readonly flush = (): void => {
    if (this.batch.length > 0) this.deliver(this.batch.splice(0));
  };
}

/** This IOThread's. A main thread may run several engines, so each supervisor has a tracer of its own. */
export const tracer = new Tracer();
