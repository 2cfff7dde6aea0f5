/** Everything that a workload can measure, in the order of the report's columns. */
export const metrics = {
  iops: { title: 'IOPS', better: 'higher' },
  wallSeconds: { title: 'Wall time s', better: 'lower' },
  mebibytesPerSecond: { title: 'MiB/s', better: 'higher' },
  compressionRatio: { title: 'Compression ratio', better: 'higher' },
  readyMs: { title: 'Ready ms', better: 'lower' },
  pauseMs: { title: 'Pause ms', better: 'lower' },
  p50Microseconds: { title: 'p50 µs', better: 'lower' },
  p99Microseconds: { title: 'p99 µs', better: 'lower' },
  cpuPerRequestMicroseconds: { title: 'CPU µs/request', better: 'lower' },
  cpuSeconds: { title: 'Server CPU s', better: 'lower' },
  idleCpuPercent: { title: 'Idle CPU %', better: 'lower' },
  idleMemoryMebibytes: { title: 'Idle RSS MiB', better: 'lower' },
  earlyMemoryMebibytes: { title: 'Early RSS MiB', better: 'lower' },
  lateMemoryMebibytes: { title: 'Late RSS MiB', better: 'lower' },
  memoryGrowthPercent: { title: 'RSS growth %', better: 'lower' },
  peakMemoryMebibytes: { title: 'Peak RSS MiB', better: 'lower' },
} as const satisfies Record<string, { title: string; better: 'higher' | 'lower' }>;

export type Metric = keyof typeof metrics;

/** The figures of one measurement. What does not apply is absent, never zero. */
export type Sample = Partial<Record<Metric, number>>;

export const metricNames = Object.keys(metrics) as Metric[];

/** The item whose value is best for `metric`, leaving out those that have none. */
export function bestOf<Item>(
  items: Item[],
  metric: Metric,
  valueOf: (item: Item) => number | undefined,
): Item | undefined {
  const sign = metrics[metric].better === 'higher' ? -1 : 1;
  return items
    .filter((item) => valueOf(item) !== undefined)
    .sort((first, second) => sign * (valueOf(first)! - valueOf(second)!))[0];
}
