import { engineProgram } from '../contenders/engine.js';
import { blockdevArguments, serveOverFuse } from '../contenders/fuse-export.js';
import type { Contender, Context, Disk, Endpoint, Suite, Workload } from '../model.js';
import { rawDisk } from '../system/images.js';
import type { Pattern } from '../workloads/fio.js';
import { throughput } from '../workloads/load.js';

function engineWith(name: string, passthrough: 'on' | 'off'): Contender {
  const start = (disk: Disk, context: Context): Promise<Endpoint> =>
    serveOverFuse(engineProgram(blockdevArguments(disk), disk, context), { passthrough }, context);
  return { name, variants: () => [{ label: `engine, passthrough=${passthrough}`, start }] };
}

function buffered(name: string, title: string, pattern: Pattern): Workload {
  const measure = throughput(pattern);
  return {
    name,
    title,
    metric: 'iops',
    targets: [],
    prepare: rawDisk,
    measure: (endpoint, ...rest) =>
      measure({ ...endpoint, fioOptions: { ...endpoint.fioOptions, ioengine: 'psync', direct: 0 } }, ...rest),
  };
}

export const passthroughSuite: Suite = {
  name: 'passthrough',
  title: 'A raw image over FUSE, read by a buffered client',
  contenders: [engineWith('passthrough', 'on'), engineWith('engine', 'off')],
  peers: ['engine'],
  workloads: [
    buffered('buffered-1', '4k random read, depth 1', { access: 'randread', blockSize: '4k', depth: 1 }),
  ],
};
