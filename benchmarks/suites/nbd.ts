import { nbdContenders, type Transport } from '../contenders/nbd.js';
import type { Suite, Workload } from '../model.js';
import { rawDisk } from '../system/images.js';
import type { Pattern } from '../workloads/fio.js';
import { throughput } from '../workloads/load.js';
import { copyOverFourConnections } from '../workloads/nbdcopy.js';

function timesBestPeer(bound: number, name: string, title: string, pattern: Pattern): Workload {
  return {
    name,
    title,
    metric: 'iops',
    targets: [{ contender: 'engine', metric: 'iops', baseline: 'best peer', relation: '≥', bound }],
    prepare: rawDisk,
    measure: throughput(pattern),
  };
}

const read: Pattern = { access: 'randread', blockSize: '4k', depth: 32 };
const write: Pattern = { ...read, access: 'randwrite' };
const large = { blockSize: '1M', depth: 4 };

const workloads: Workload[] = [
  timesBestPeer(1.5, 'nbd-randread', '4k random read, depth 32', read),
  timesBestPeer(1.5, 'nbd-randwrite', '4k random write, depth 32', write),
  timesBestPeer(1, 'nbd-randread-1', '4k random read, depth 1', { ...read, depth: 1 }),
  {
    ...timesBestPeer(1, 'nbd-randwrite-1', '4k random write, depth 1', { ...write, depth: 1 }),
    isLong: true,
  },
  timesBestPeer(1, 'nbd-seqread', '1M sequential read, depth 4', { ...large, access: 'read' }),
  timesBestPeer(1, 'nbd-seqwrite', '1M sequential write, depth 4', { ...large, access: 'write' }),
  {
    name: 'nbdcopy',
    title: 'nbdcopy reads the image over four connections',
    metric: 'wallSeconds',
    targets: [],
    prepare: rawDisk,
    measure: copyOverFourConnections,
  },
];

function suite(transport: Transport, title: string): Suite {
  return {
    name: `nbd-${transport}`,
    title,
    contenders: nbdContenders(transport),
    peers: ['nbdkit', 'qsd'],
    workloads,
  };
}

export const nbdSuites = [
  suite('unix', 'A raw image over NBD, on a unix socket'),
  suite('tcp', 'A raw image over NBD, on loopback TCP'),
];
