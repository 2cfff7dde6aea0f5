import { performance } from 'node:perf_hooks';
import { CLOCK_ORIGIN_MS } from './clock.js';

export const OPERATIONS = ['read', 'write', 'zero', 'discard', 'flush'] as const;
export const Operation = { read: 0, write: 1, zero: 2, discard: 3, flush: 4 } as const;
export type OperationIndex = (typeof Operation)[keyof typeof Operation];

/** Bucket n holds latencies under 2^n microseconds. The last holds all the rest, from about 17 seconds. */
export const LATENCY_BUCKETS = 26;

/** One operation's cells. Its count is the sum of its buckets, so a reader never sees the two disagree. */
const Cell = { bytes: 0, timeMs: 1, failures: 2, buckets: 3, count: 3 + LATENCY_BUCKETS } as const;
const LAST_ACTIVE_CELL = OPERATIONS.length * Cell.count;
const CELL_COUNT = LAST_ACTIVE_CELL + 1;
/** Keeps another thread's cells off our last cache line. */
const PADDING_BYTES = 64;
const LONGEST_MICROSECONDS = 2 ** (LATENCY_BUCKETS - 2);

/** One operation's figures. Failed requests count only as `failures`. */
export interface OperationTotals {
  operations: number;
  bytes: number;
  failures: number;
  'time-ns': number;
  latency: number[];
}

/**
 * The figures of one backend. Only its thread writes them, so plain stores do: an aligned 8-byte access does not
 * tear. Counts are exact up to 2^53.
 */
export type Cells = Float64Array;

export function createCells(): Cells {
  return new Float64Array(new SharedArrayBuffer(CELL_COUNT * 8 + PADDING_BYTES), 0, CELL_COUNT);
}

/** `startMs` is from `performance.now()`. */
export function countSuccess(cells: Cells, operation: OperationIndex, bytes: number, startMs: number): void {
  const nowMs = performance.now();
  const base = operation * Cell.count;
  const bucket = 32 - Math.clz32(Math.min((nowMs - startMs) * 1000, LONGEST_MICROSECONDS));
  cells[base + Cell.bytes]! += bytes;
  cells[base + Cell.timeMs]! += nowMs - startMs;
  cells[base + Cell.buckets + bucket]!++;
  cells[LAST_ACTIVE_CELL] = CLOCK_ORIGIN_MS + nowMs;
}

export function countFailure(cells: Cells, operation: OperationIndex): void {
  cells[operation * Cell.count + Cell.failures]!++;
}

/** A snapshot of several backends together. */
export function sumCells(all: readonly Cells[]): Cells {
  const sum = new Float64Array(CELL_COUNT);
  for (const cells of all) {
    for (let index = 0; index < LAST_ACTIVE_CELL; index++) sum[index]! += cells[index]!;
    sum[LAST_ACTIVE_CELL] = Math.max(sum[LAST_ACTIVE_CELL]!, cells[LAST_ACTIVE_CELL]!);
  }
  return sum;
}

export function totalsOf(cells: Cells, operation: OperationIndex): OperationTotals {
  const base = operation * Cell.count;
  const latency = [...cells.subarray(base + Cell.buckets, base + Cell.count)];
  return {
    operations: latency.reduce((sum, count) => sum + count),
    bytes: cells[base + Cell.bytes]!,
    failures: cells[base + Cell.failures]!,
    'time-ns': Math.round(cells[base + Cell.timeMs]! * 1e6),
    latency,
  };
}

/** When the last request succeeded, by `sharedNowMs()`. */
export function lastActiveMs(cells: Cells): number | undefined {
  return cells[LAST_ACTIVE_CELL] === 0 ? undefined : cells[LAST_ACTIVE_CELL];
}
