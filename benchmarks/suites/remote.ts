// The engine and QSD on the same remote server. Both export over NBD on a unix socket, to fio.
import { rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { engineProgram } from '../contenders/engine.js';
import type { Context, Disk, Suite, Variant, Workload } from '../model.js';
import { rawDisk } from '../system/images.js';
import { keyval } from '../system/options.js';
import { type Program, startServer } from '../system/server.js';
import type { Pattern } from '../workloads/fio.js';
import { throughput } from '../workloads/load.js';

export interface RemoteImage {
  /** The options of the protocol's node, with dotted keys, as both daemons take them. */
  blockdev: Record<string, string | number | boolean>;
  /** Arguments of env(1) for both daemons: `NAME=value`, and then perhaps a wrapper's command line. */
  environment?: string[];
  stop(): Promise<void>;
}

export interface RemoteBackend {
  name: string;
  title: string;
  writable: boolean;
  /** Default: the shared raw image. */
  prepare?: Workload['prepare'];
  /** Runs for each measurement. Leaves nothing behind when it rejects. */
  serve(disk: Disk, context: Context): Promise<RemoteImage>;
}

type ProgramFor = (flags: string[], disk: Disk, context: Context) => Program;

const small = { blockSize: '4k', depth: 32 };
const large = { blockSize: '1M', depth: 4 };
const patterns: [name: string, title: string, pattern: Pattern][] = [
  ['seqread', '1M sequential read, depth 4', { ...large, access: 'read' }],
  ['randread', '4k random read, depth 32', { ...small, access: 'randread' }],
  ['seqwrite', '1M sequential write, depth 4', { ...large, access: 'write' }],
  ['randwrite', '4k random write, depth 32', { ...small, access: 'randwrite' }],
];

const qsd: ProgramFor = (commandArguments) => ({
  name: 'qsd',
  command: 'qemu-storage-daemon',
  commandArguments,
});

function variant(label: string, backend: RemoteBackend, programFor: ProgramFor): Variant {
  const { writable } = backend;
  return {
    label,
    async start(disk, context) {
      const path = join(context.scratchFolder, 'nbd.sock');
      rmSync(path, { force: true });
      const image = await backend.serve(disk, context);
      const flags = [
        ...['--blockdev', keyval({ ...image.blockdev, 'node-name': 'disk', 'read-only': !writable })],
        ...['--nbd-server', keyval({ 'addr.type': 'unix', 'addr.path': path })],
        ...['--export', keyval({ type: 'nbd', id: 'export', 'node-name': 'disk', writable })],
      ];
      const { name, command, commandArguments } = programFor(flags, disk, context);
      const words = [...(image.environment ?? []), command, ...commandArguments];
      try {
        const server = await startServer({ name, command: 'env', commandArguments: words }, context);
        const fioOptions = { ioengine: 'nbd', uri: `nbd+unix:///disk?socket=${basename(path)}` };
        return { path, fioOptions, server, stop: (hurry) => server.stop(hurry).finally(() => image.stop()) };
      } catch (error) {
        await image.stop();
        throw error;
      }
    },
  };
}

/** The suite `remote-NAME`. */
export function remoteSuite(backend: RemoteBackend): Suite {
  const chosen = patterns.filter(([name]) => backend.writable || name.endsWith('read'));
  return {
    name: `remote-${backend.name}`,
    title: backend.title,
    contenders: [
      { name: 'engine', variants: () => [variant('engine', backend, engineProgram)] },
      { name: 'qsd', variants: () => [variant('qsd', backend, qsd)] },
    ],
    peers: ['qsd'],
    workloads: chosen.map(([name, title, pattern]) => ({
      name: `${backend.name}-${name}`,
      title,
      metric: 'iops',
      targets: [{ contender: 'engine', metric: 'iops', baseline: 'qsd', relation: '≥', bound: 1 }],
      prepare: backend.prepare ?? ((context) => rawDisk(context)),
      measure: throughput(pattern),
    })),
  };
}
