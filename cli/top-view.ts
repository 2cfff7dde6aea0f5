import type { IoReport, IoStats } from '../config/schemas/commands/monitoring.js';
import { OPERATIONS } from '../engine/monitoring/statistics.js';
import { printable } from './output.js';

/** One export or IOThread over one interval. Latencies are absent if it served no request. */
export interface Rates {
  id: string;
  readsPerSecond: number;
  writesPerSecond: number;
  /** Zero requests, discards and flushes. */
  othersPerSecond: number;
  readBytesPerSecond: number;
  writeBytesPerSecond: number;
  failures: number;
  meanLatencyNs?: number;
  p99LatencyNs?: number;
}

export interface Update {
  time: string;
  exports: Rates[];
  iothreads: Rates[];
}

const MIB = 1024 * 1024;

const COLUMNS: [title: string, cell: (rates: Rates) => string][] = [
  ['READ/s', (rates) => rates.readsPerSecond.toFixed(0)],
  ['WRITE/s', (rates) => rates.writesPerSecond.toFixed(0)],
  ['OTHER/s', (rates) => rates.othersPerSecond.toFixed(0)],
  ['R MiB/s', (rates) => (rates.readBytesPerSecond / MIB).toFixed(1)],
  ['W MiB/s', (rates) => (rates.writeBytesPerSecond / MIB).toFixed(1)],
  ['MEAN', (rates) => formatLatency(rates.meanLatencyNs)],
  ['P99', (rates) => formatLatency(rates.p99LatencyNs)],
  ['FAILED', (rates) => String(rates.failures)],
];
const COLUMN_WIDTH = 7;

export function ratesBetween(before: IoReport, after: IoReport): Update {
  const seconds = (after['time-ms'] - before['time-ms']) / 1000;
  const compare = (scope: 'exports' | 'iothreads'): Rates[] => {
    const earlier = new Map(before[scope].map((stats) => [stats.id, stats]));
    return after[scope].map((stats) =>
      ratesOf(earlier.get(stats.id), stats, seconds, after['latency-bounds-ns']),
    );
  };
  return { time: new Date().toISOString(), exports: compare('exports'), iothreads: compare('iothreads') };
}

function ratesOf(earlier: IoStats | undefined, now: IoStats, seconds: number, boundsNs: number[]): Rates {
  // Counts that went down belong to a new export with an old name.
  const isSame = OPERATIONS.every((name) => (earlier?.[name].operations ?? 0) <= now[name].operations);
  const gain = (
    pick: (totals: IoStats['read']) => number,
    names: readonly (typeof OPERATIONS)[number][] = OPERATIONS,
  ): number =>
    names.reduce(
      (sum, name) => sum + Math.max(0, pick(now[name]) - (earlier && isSame ? pick(earlier[name]) : 0)),
      0,
    );
  const requests = gain(({ operations }) => operations);
  const latency = now.read.latency.map((_, bucket) => gain((totals) => totals.latency[bucket]!));
  return {
    id: now.id,
    readsPerSecond: gain(({ operations }) => operations, ['read']) / seconds,
    writesPerSecond: gain(({ operations }) => operations, ['write']) / seconds,
    othersPerSecond: gain(({ operations }) => operations, ['zero', 'discard', 'flush']) / seconds,
    readBytesPerSecond: gain(({ bytes }) => bytes, ['read']) / seconds,
    writeBytesPerSecond: gain(({ bytes }) => bytes, ['write']) / seconds,
    failures: gain(({ failures }) => failures),
    ...(requests > 0 && {
      meanLatencyNs: gain((totals) => totals['time-ns']) / requests,
      p99LatencyNs: latencyAtRank(0.99 * requests, latency, boundsNs),
    }),
  };
}

/** Takes the requests of a bucket to be spread evenly over it, as Prometheus does. */
function latencyAtRank(rank: number, counts: number[], boundsNs: number[]): number {
  let remaining = rank;
  for (const [bucket, upperNs] of boundsNs.entries()) {
    const [count, lowerNs] = [counts[bucket]!, boundsNs[bucket - 1] ?? 0];
    if (remaining <= count) return lowerNs + ((upperNs - lowerNs) * remaining) / count;
    remaining -= count;
  }
  return boundsNs.at(-1)!;
}

function formatLatency(ns: number | undefined): string {
  if (ns === undefined) return '-';
  if (ns < 1e6) return `${(ns / 1e3).toFixed(0)}us`;
  return ns < 1e9 ? `${(ns / 1e6).toFixed(1)}ms` : `${(ns / 1e9).toFixed(2)}s`;
}

export function formatRates({ time, exports, iothreads }: Update): string[] {
  const nameWidth = Math.max('IOTHREAD'.length, ...[...exports, ...iothreads].map(({ id }) => id.length));
  const row = (name: string, cells: string[]): string =>
    printable([name.padEnd(nameWidth), ...cells.map((cell) => cell.padStart(COLUMN_WIDTH))].join(' '));
  const table = (title: string, all: Rates[]): string[] => [
    row(
      title,
      COLUMNS.map(([heading]) => heading),
    ),
    ...all.map((rates) =>
      row(
        rates.id,
        COLUMNS.map(([, cell]) => cell(rates)),
      ),
    ),
  ];
  return [time, '', ...table('EXPORT', exports), '', ...table('IOTHREAD', iothreads)];
}
