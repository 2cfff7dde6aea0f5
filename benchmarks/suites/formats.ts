import { engineOverUring } from '../contenders/engine.js';
import { qsdOverFuse } from '../contenders/qsd.js';
import type { Suite, Workload } from '../model.js';
import { allocatedDiskOf } from '../system/qcow2-images.js';
import { throughput } from '../workloads/load.js';

function randomRead(format: string): Workload {
  return {
    name: `${format}-randread`,
    title: `${format}, 4k random read, depth 32`,
    metric: 'iops',
    targets: [
      {
        contender: engineOverUring.name,
        metric: 'iops',
        baseline: qsdOverFuse.name,
        relation: '≥',
        bound: 2,
      },
    ],
    prepare: allocatedDiskOf(format),
    measure: throughput({ access: 'randread', blockSize: '4k', depth: 32 }),
  };
}

export const formatsSuite: Suite = {
  name: 'formats',
  title: 'VMware and Hyper-V images over FUSE',
  contenders: [engineOverUring, qsdOverFuse],
  peers: [qsdOverFuse.name],
  workloads: ['vmdk', 'vhdx'].map(randomRead),
};
