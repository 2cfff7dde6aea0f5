import { bareFile } from '../contenders/bare-file.js';
import { engineOverDevFuse, engineOverUring, engineWithNullBackend } from '../contenders/engine.js';
import { qsdOverFuse } from '../contenders/qsd.js';
import type { Metric } from '../metrics.js';
import type { Context, Disk, Suite, Target, Workload } from '../model.js';
import { rawDisk } from '../system/images.js';
import { convert, convertDestination } from '../workloads/convert.js';
import type { Pattern } from '../workloads/fio.js';
import { idleFootprint, timeToReady } from '../workloads/footprint.js';
import { sustainedMemory, throughput } from '../workloads/load.js';
import { aims } from './aims.js';

const transports = ['io-uring', 'dev-fuse'];
const servers = [...transports, 'qsd'];
const randomRead: Pattern = { access: 'randread', blockSize: '4k', depth: 32 };

function timesQsd(bound: number, contender = 'io-uring'): Target {
  return { contender, metric: 'iops', baseline: 'qsd', relation: '≥', bound };
}

function bothBelow(metric: Metric, bound: number): Target[] {
  return transports.map((contender) => ({ contender, metric, relation: '<', bound }));
}

function cached(name: string, title: string, pattern: Pattern, ...targets: Target[]): Workload {
  return { name, title, metric: 'iops', targets, prepare: rawDisk, measure: throughput(pattern) };
}

function conversion(name: string, flags: string[]): Workload {
  return {
    name,
    title: ['qemu-img convert', ...flags, 'onto the export'].join(' '),
    metric: 'wallSeconds',
    targets: [],
    contenders: servers,
    isLong: true,
    prepare: convertDestination,
    measure: convert(flags),
  };
}

async function diskOnTwoIothreads(context: Context): Promise<Disk> {
  return { ...(await rawDisk(context)), iothreads: 2 };
}

export const rawSuite: Suite = {
  name: 'raw',
  title: 'A raw image over FUSE',
  contenders: [engineOverUring, engineOverDevFuse, qsdOverFuse, bareFile, engineWithNullBackend],
  peers: ['qsd'],
  workloads: [
    cached(
      'randread',
      '4k random read, depth 32',
      randomRead,
      timesQsd(2.5),
      timesQsd(1.4, 'dev-fuse'),
      ...aims.depth32,
    ),
    cached(
      'randread-2x16',
      '4k random read, 2 jobs × 16',
      { ...randomRead, depth: 16, jobs: 2 },
      timesQsd(3.5),
      ...aims.twoJobs,
    ),
    cached(
      'randread-1',
      '4k random read, depth 1',
      { ...randomRead, depth: 1 },
      timesQsd(1.1),
      ...aims.depth1,
    ),
    cached(
      'seqread',
      '1M sequential read, depth 4',
      { access: 'read', blockSize: '1M', depth: 4 },
      timesQsd(8),
    ),
    cached('randwrite', '4k random write, depth 32', { ...randomRead, access: 'randwrite' }, timesQsd(2.5)),
    cached(
      'seqwrite',
      '1M sequential write, depth 4',
      { access: 'write', blockSize: '1M', depth: 4 },
      timesQsd(1),
    ),
    {
      name: 'direct',
      title: 'cache.direct=on, 4k random read, depth 32',
      metric: 'iops',
      targets: [{ contender: 'io-uring', metric: 'iops', baseline: 'bare', relation: '≥', bound: 0.85 }],
      contenders: [...servers, 'bare'],
      prepare: (context) => rawDisk(context, true),
      measure: throughput(randomRead),
    },
    {
      name: 'ready',
      title: 'Time to ready, two IOThreads',
      metric: 'readyMs',
      targets: bothBelow('readyMs', 500),
      contenders: servers,
      skipsTrials: true,
      prepare: diskOnTwoIothreads,
      measure: timeToReady,
    },
    {
      name: 'idle',
      title: 'Idle, two IOThreads',
      metric: 'idleMemoryMebibytes',
      targets: [...bothBelow('idleCpuPercent', 1), ...bothBelow('idleMemoryMebibytes', 120)],
      contenders: servers,
      isLong: true,
      skipsTrials: true,
      prepare: diskOnTwoIothreads,
      measure: idleFootprint,
    },
    {
      name: 'sustained',
      title: 'Memory under sustained 4k reads and writes',
      metric: 'lateMemoryMebibytes',
      targets: bothBelow('memoryGrowthPercent', 5),
      contenders: transports,
      isLong: true,
      prepare: rawDisk,
      measure: sustainedMemory({ access: 'randrw', blockSize: '4k', depth: 16, jobs: 2 }),
    },
    conversion('convert', []),
    conversion('convert-direct', ['-t', 'none']),
  ],
};
