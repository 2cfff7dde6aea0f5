import type { Sample } from '../metrics.js';
import type { Workload } from '../model.js';
import { medianBetween, valueAt } from '../statistics.js';
import { type UsageHistory, memoryMebibytes, watchUsage } from '../system/usage.js';
import { type FioResult, type Pattern, runFio } from './fio.js';

const sustainedLengthFactor = 4;

function clientFigures({ requests, durationMs, p50Microseconds, p99Microseconds }: FioResult): Sample {
  return { iops: (requests * 1000) / durationMs, p50Microseconds, p99Microseconds };
}

/** Counts only the CPU time of the window in which fio counted requests. */
export function cpuPerRequestMicroseconds(result: FioResult, { cpuMicroseconds }: UsageHistory): number {
  const endMs = result.startMs + result.durationMs;
  return (valueAt(cpuMicroseconds, endMs) - valueAt(cpuMicroseconds, result.startMs)) / result.requests;
}

/** Compares the second quarter of the window with the last. In the first, the heap is still finding its size. */
export function memoryTrend({ startMs, durationMs }: FioResult, history: UsageHistory): Sample {
  const quarter = (index: number): number =>
    medianBetween(
      history.memoryMebibytes,
      startMs + (index * durationMs) / 4,
      startMs + ((index + 1) * durationMs) / 4,
    );
  const [early, late] = [quarter(1), quarter(3)];
  return {
    earlyMemoryMebibytes: early,
    lateMemoryMebibytes: late,
    memoryGrowthPercent: (100 * (late - early)) / early,
  };
}

/** Measures the rate, the latency and the server's cost under a fio pattern. */
export function throughput(pattern: Pattern): Workload['measure'] {
  return throughputOf((...rest) => runFio(pattern, ...rest));
}

/** The same, under another client. */
export function throughputOf(
  client: (...rest: Parameters<Workload['measure']>) => Promise<FioResult>,
): Workload['measure'] {
  return async (endpoint, disk, timing, context) => {
    const drive = (): Promise<FioResult> => client(endpoint, disk, timing, context);
    if (endpoint.server === undefined) return clientFigures(await drive());
    const [result, history] = await watchUsage(endpoint.server.pid, drive);
    return {
      ...clientFigures(result),
      cpuPerRequestMicroseconds: cpuPerRequestMicroseconds(result, history),
      peakMemoryMebibytes: memoryMebibytes(endpoint.server.pid, 'peak'),
    };
  };
}

/** Measures whether the server's memory grows during a longer run of a fio pattern. */
export function sustainedMemory(pattern: Pattern): Workload['measure'] {
  return async (endpoint, disk, timing, context) => {
    const { pid } = endpoint.server!;
    const longer = { ...timing, durationSeconds: timing.durationSeconds * sustainedLengthFactor };
    const [result, history] = await watchUsage(pid, () => runFio(pattern, endpoint, disk, longer, context));
    return {
      iops: clientFigures(result).iops,
      ...memoryTrend(result, history),
      peakMemoryMebibytes: memoryMebibytes(pid, 'peak'),
    };
  };
}
