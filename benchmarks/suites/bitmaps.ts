import { open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { performance } from 'node:perf_hooks';
import { engineProgram } from '../contenders/engine.js';
import { blockdevArguments, serveOverFuse } from '../contenders/fuse-export.js';
import type { Contender, Context, Disk, Endpoint, Suite, Workload } from '../model.js';
import { rawDisk } from '../system/images.js';
import { execute, monitorArguments } from '../system/monitor.js';
import { allocatedDisk } from '../system/qcow2-images.js';
import { throughput } from '../workloads/load.js';

function serve(disk: Disk, context: Context): Promise<Endpoint> {
  const flags = [...blockdevArguments(disk), ...monitorArguments(context)];
  return serveOverFuse(engineProgram(flags, disk, context), {}, context);
}

async function serveWithBitmap(disk: Disk, context: Context): Promise<Endpoint> {
  const endpoint = await serve(disk, context);
  try {
    await execute(context, 'block-dirty-bitmap-add', { node: 'disk', name: 'changes' });
    return endpoint;
  } catch (error) {
    await endpoint.stop(true);
    throw error;
  }
}

/** The longest that a read takes during a snapshot. Nothing was written, so none of that is the flush of data. */
const measurePause: Workload['measure'] = async (endpoint, _disk, _timing, context) => {
  const overlay = join(context.scratchFolder, 'overlay.qcow2');
  await rm(overlay, { force: true });
  const file = await open(endpoint.path);
  const buffer = Buffer.alloc(4096);
  const progress = { isDone: false };
  let pauseMs = 0;
  try {
    await file.read(buffer, 0, buffer.length, 0);
    const args = { 'node-name': 'disk', 'snapshot-file': overlay, 'snapshot-node-name': 'overlay' };
    const snapshot = execute(context, 'blockdev-snapshot-sync', args);
    void Promise.allSettled([snapshot]).then(() => (progress.isDone = true));
    while (!progress.isDone) {
      const startMs = performance.now();
      await file.read(buffer, 0, buffer.length, 0);
      pauseMs = Math.max(pauseMs, performance.now() - startMs);
    }
    await snapshot;
    return { pauseMs };
  } finally {
    await file.close();
  }
};

const contenders: Contender[] = [
  { name: 'bitmap', variants: () => [{ label: 'engine, one enabled bitmap', start: serveWithBitmap }] },
  { name: 'plain', variants: () => [{ label: 'engine', start: serve }] },
];

export const bitmapSuite: Suite = {
  name: 'bitmaps',
  title: 'The cost of a dirty bitmap, and the pause of a snapshot',
  contenders,
  peers: ['plain'],
  workloads: [
    {
      name: 'overhead',
      title: '4k random write, 2 jobs × 16',
      metric: 'iops',
      targets: [{ contender: 'bitmap', metric: 'iops', baseline: 'plain', relation: '≥', bound: 0.95 }],
      prepare: rawDisk,
      measure: throughput({ access: 'randwrite', blockSize: '4k', depth: 16, jobs: 2 }),
    },
    {
      name: 'snapshot-pause',
      title: 'The longest read during blockdev-snapshot-sync of a qcow2 image',
      metric: 'pauseMs',
      contenders: ['plain'],
      targets: [{ contender: 'plain', metric: 'pauseMs', relation: '<', bound: 50 }],
      prepare: allocatedDisk,
      measure: measurePause,
    },
  ],
};
