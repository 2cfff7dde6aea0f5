import { rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import * as z from 'zod';
import type { Context, Disk, Endpoint, Timing } from '../model.js';
import { run } from '../system/child.js';

const logIntervalMs = 1000;
const timeoutSlackMs = 30_000;

export interface Pattern {
  access: 'read' | 'write' | 'randread' | 'randwrite' | 'randrw';
  blockSize: string;
  depth: number;
  jobs?: number;
}

export interface FioFigures {
  requests: number;
  durationMs: number;
  /** For a mixed pattern, the latencies are those of the slower direction. */
  p50Microseconds: number;
  p99Microseconds: number;
}

export interface FioResult extends FioFigures {
  /** When the warm-up ended and counting began, since the Unix epoch. */
  startMs: number;
}

const direction = z.object({
  total_ios: z.number(),
  runtime: z.number(),
  lat_ns: z.object({ percentile: z.object({ '50.000000': z.number(), '99.000000': z.number() }).optional() }),
});
const fioOutput = z.object({
  jobs: z.tuple([z.object({ error: z.number(), read: direction, write: direction })]),
});

export function parseFioOutput(output: string): FioFigures {
  // fio prints its notes in front of the JSON.
  const [job] = fioOutput.parse(JSON.parse(output.slice(output.indexOf('{')))).jobs;
  if (job.error !== 0) throw new Error(`fio met error ${job.error}`);
  const percentiles = [job.read, job.write].flatMap(
    (side) => (side.total_ios > 0 && side.lat_ns.percentile) || [],
  );
  if (percentiles.length === 0) throw new Error('fio completed no request');
  return {
    requests: job.read.total_ios + job.write.total_ios,
    durationMs: Math.max(job.read.runtime, job.write.runtime),
    p50Microseconds: Math.max(...percentiles.map((side) => side['50.000000'])) / 1000,
    p99Microseconds: Math.max(...percentiles.map((side) => side['99.000000'])) / 1000,
  };
}

function jobOptions(pattern: Pattern, disk: Disk, timing: Timing): Record<string, string | number> {
  return {
    rw: pattern.access,
    bs: pattern.blockSize,
    iodepth: pattern.depth,
    numjobs: pattern.jobs ?? 1,
    size: disk.sizeBytes,
    time_based: 1,
    runtime: `${Math.round(timing.durationSeconds * 1000)}ms`,
    ramp_time: `${Math.round(timing.warmupSeconds * 1000)}ms`,
    // The default drops the file from the page cache.
    invalidate: 0,
    allow_file_create: 0,
    norandommap: 1,
    // With threads, killing one pid ends every job.
    thread: 1,
    group_reporting: 1,
    // Completion latency alone would hide the work that is done inside io_submit.
    lat_percentiles: 1,
    percentile_list: '50:99',
    // fio reports no times of day, but it saves this log the moment that it stops counting, which dates the window.
    write_iops_log: 'fio',
    log_avg_msec: logIntervalMs,
  };
}

export async function runFio(
  pattern: Pattern,
  endpoint: Endpoint,
  disk: Disk,
  timing: Timing,
  { signal }: Context,
): Promise<FioResult> {
  const folder = dirname(endpoint.path);
  const logPath = join(folder, 'fio_iops.1.log');
  await rm(logPath, { force: true });
  // fio knows an engine's own options only once it has seen `ioengine`, so the endpoint's come first.
  const options = { name: 'bench', ...endpoint.fioOptions, ...jobOptions(pattern, disk, timing) };
  const flags = Object.entries(options).map(([key, value]) => `--${key}=${value}`);
  const timeoutMs = (timing.durationSeconds + timing.warmupSeconds) * 1000 + timeoutSlackMs;
  const figures = parseFioOutput(
    await run('fio', ['--output-format=json', ...flags], { folder, timeoutMs, signal }),
  );
  return { ...figures, startMs: (await stat(logPath)).mtimeMs - figures.durationMs };
}
