import { rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { engineProgram } from '../contenders/engine.js';
import { blockdevArguments } from '../contenders/fuse-export.js';
import type { Context, Disk, Endpoint, Suite, Target, Variant, Workload } from '../model.js';
import { run } from '../system/child.js';
import { rawDisk } from '../system/images.js';
import { keyval } from '../system/options.js';
import { type Program, startServer } from '../system/server.js';
import type { FioResult } from '../workloads/fio.js';
import { throughputOf } from '../workloads/load.js';
import type { Job } from '../workloads/virtio-client.js';

const clientScript = fileURLToPath(new URL('../workloads/virtio-client.js', import.meta.url));
const timeoutSlackMs = 30_000;
const disconnectMs = 200;

type ProgramFor = (flags: string[], disk: Disk, context: Context) => Program;
type Load = Pick<Job, 'writes' | 'isRandom' | 'blockBytes' | 'depth'>;

function variant(label: string, programFor: ProgramFor, aio?: string, iothread?: string): Variant {
  async function start(disk: Disk, context: Context): Promise<Endpoint> {
    const path = join(context.scratchFolder, 'vhost.sock');
    rmSync(path, { force: true });
    const address = { 'addr.type': 'unix', 'addr.path': path };
    const exported = { type: 'vhost-user-blk', id: 'export', 'node-name': 'disk', writable: true, iothread };
    const flags = [
      ...(iothread === undefined ? [] : ['--object', `iothread,id=${iothread}`]),
      ...blockdevArguments(disk, aio),
      ...['--export', keyval({ ...exported, ...address })],
    ];
    const server = await startServer(programFor(flags, disk, context), context);
    async function stop(hurry: boolean): Promise<void> {
      // With an iothread, QSD 7.2 can hang if it is told to stop just as its client leaves.
      if (iothread !== undefined) await sleep(disconnectMs);
      await server.stop(hurry);
    }
    return { path, fioOptions: {}, server, stop };
  }
  return { label, start };
}

function qsdVariants({ direct }: Disk): Variant[] {
  const command = 'qemu-storage-daemon';
  const qsd: ProgramFor = (commandArguments) => ({ name: command, command, commandArguments });
  return ['threads', 'io_uring', ...(direct ? ['native'] : [])].flatMap((aio) => [
    variant(`aio=${aio}`, qsd, aio),
    variant(`aio=${aio}, iothread`, qsd, aio, 'thread0'),
  ]);
}

function workload(name: string, title: string, load: Load, targets: Target[] = []): Workload {
  const measure = throughputOf(async ({ path }, _disk, timing, { signal }) => {
    const [warmupMs, durationMs] = [timing.warmupSeconds * 1000, timing.durationSeconds * 1000];
    const job: Job = { ...load, path: basename(path), warmupMs, durationMs };
    const timeoutMs = warmupMs + durationMs + timeoutSlackMs;
    const options = { name: 'the virtio client', folder: dirname(path), timeoutMs, signal };
    return JSON.parse(await run(process.execPath, [clientScript, JSON.stringify(job)], options)) as FioResult;
  });
  // Only a workload with a target needs every repeat.
  return { name, title, metric: 'iops', targets, isLong: targets.length === 0, prepare: rawDisk, measure };
}

const read: Load = { writes: false, isRandom: true, blockBytes: 4096, depth: 32 };
const largeRead: Load = { writes: false, isRandom: false, blockBytes: 1024 * 1024, depth: 4 };

export const vhostUserSuite: Suite = {
  name: 'vhost-user',
  title: 'A raw image over vhost-user-blk',
  contenders: [
    { name: 'engine', variants: () => [variant('engine', engineProgram)] },
    { name: 'qsd', variants: qsdVariants },
  ],
  peers: ['qsd'],
  workloads: [
    workload('vhost-randread', '4k random read, depth 32', read, [
      { contender: 'engine', metric: 'iops', baseline: 'qsd', relation: '≥', bound: 1.2 },
    ]),
    workload('vhost-randwrite', '4k random write, depth 32', { ...read, writes: true }),
    workload('vhost-randread-1', '4k random read, depth 1', { ...read, depth: 1 }),
    workload('vhost-seqread', '1M sequential read, depth 4', largeRead),
    workload('vhost-seqwrite', '1M sequential write, depth 4', { ...largeRead, writes: true }),
  ],
};
