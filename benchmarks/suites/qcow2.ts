import { engineOverUring, engineWithNullBackend } from '../contenders/engine.js';
import { qsdOverFuse } from '../contenders/qsd.js';
import type { Metric } from '../metrics.js';
import type { Contender, Suite, Target, Workload } from '../model.js';
import { rawDisk } from '../system/images.js';
import { allocatedDisk, compressedDisk, emptyDisk } from '../system/qcow2-images.js';
import type { Pattern } from '../workloads/fio.js';
import { timeToReady } from '../workloads/footprint.js';
import { throughput } from '../workloads/load.js';
import { aims } from './aims.js';

const engine = engineOverUring.name;
const servers = [engine, qsdOverFuse.name];
const randomRead: Pattern = { access: 'randread', blockSize: '4k', depth: 32 };
const randomWrite: Pattern = { ...randomRead, access: 'randwrite' };
const sequential = { blockSize: '1M', depth: 4 };

/** So large that a measurement hardly ever meets a cluster twice. */
const freshDisk = emptyDisk(64 * 2 ** 30);
const hugeDisk = emptyDisk(16 * 2 ** 40);
/** The bound on an idle engine, the default caches, and room for the heap under load. */
const hugeMemoryMebibytes = 120 + 33 + 64;

/** The same data without qcow2, whatever disk the workload prepared. */
const engineOnRaw: Contender = {
  name: 'raw',
  variants: (disk) =>
    engineOverUring.variants(disk).map((variant) => ({
      label: 'engine, raw image',
      start: async (_disk, context) => variant.start(await rawDisk(context), context),
    })),
};

function times(bound: number, baseline: string): Target {
  return { contender: engine, metric: 'iops', baseline, relation: '≥', bound };
}

function againstQsd(
  name: string,
  title: string,
  prepare: Workload['prepare'],
  pattern: Pattern,
  bound: number,
): Workload {
  const targets = [times(bound, qsdOverFuse.name)];
  return { name, title, metric: 'iops', targets, contenders: servers, prepare, measure: throughput(pattern) };
}

function allocated(
  name: string,
  title: string,
  pattern: Pattern,
  bound: number,
  further: Target[] = [],
): Workload {
  const workload = againstQsd(name, title, allocatedDisk, pattern, bound);
  return {
    ...workload,
    contenders: further.length > 0 ? undefined : [...servers, engineOnRaw.name],
    targets: [...workload.targets, times(0.85, engineOnRaw.name), ...further],
  };
}

function huge(
  name: string,
  title: string,
  metric: Metric,
  bound: number,
  measure: Workload['measure'],
): Workload {
  const targets: Target[] = [{ contender: engine, metric, relation: '<', bound }];
  return { name, title, metric, targets, contenders: servers, skipsTrials: true, prepare: hugeDisk, measure };
}

export const qcow2Suite: Suite = {
  name: 'qcow2',
  title: 'A qcow2 image over FUSE',
  contenders: [engineOverUring, qsdOverFuse, engineOnRaw, engineWithNullBackend],
  peers: [qsdOverFuse.name],
  workloads: [
    allocated('randread', '4k random read, depth 32', randomRead, 2.5, aims.depth32),
    allocated(
      'randread-2x16',
      '4k random read, 2 jobs × 16',
      { ...randomRead, depth: 16, jobs: 2 },
      3,
      aims.twoJobs,
    ),
    againstQsd(
      'randread-1',
      '4k random read, depth 1',
      allocatedDisk,
      { ...randomRead, depth: 1 },
      aims.depth1[0]!.bound,
    ),
    allocated('overwrite', '4k random overwrite, depth 32', randomWrite, 2),
    // These leave gigabytes to write back each time that a server stops.
    ...[
      againstQsd('allocate-4k', '4k random allocating write, depth 32', freshDisk, randomWrite, 1.2),
      againstQsd(
        'allocate-1m',
        '1M sequential allocating write, depth 4',
        freshDisk,
        { ...sequential, access: 'write' },
        1.2,
      ),
      huge(
        'huge-memory',
        'Memory under 4k random reads and writes across 16 TiB',
        'peakMemoryMebibytes',
        hugeMemoryMebibytes,
        throughput({ ...randomRead, access: 'randrw' }),
      ),
    ].map((workload) => ({ ...workload, isLong: true })),
    againstQsd(
      'compressed',
      '1M sequential read of a compressed image, depth 4',
      compressedDisk,
      { ...sequential, access: 'read' },
      2,
    ),
    huge('huge-ready', 'Time to ready with a sparse 16 TiB image', 'readyMs', 1000, timeToReady),
  ],
};
