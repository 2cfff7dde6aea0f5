import { engineProgram } from '../contenders/engine.js';
import type { Contender, Context, Disk, Endpoint, Suite, Workload } from '../model.js';
import { run } from '../system/child.js';
import { writeBack } from '../system/images.js';
import { execute, monitorArguments } from '../system/monitor.js';
import { keyval } from '../system/options.js';
import { type Program, startServer } from '../system/server.js';
import { cpuMicroseconds, memoryMebibytes } from '../system/usage.js';
import { convertDestination, sourceImage } from '../workloads/convert.js';

const command = 'qemu-storage-daemon';
const timeoutMs = 1_800_000;

/** `disk` is the target. */
async function serve(
  programFor: (flags: string[]) => Program,
  aio: string | undefined,
  disk: Disk,
  context: Context,
): Promise<Endpoint> {
  const node = (name: string, filename: string): string[] => [
    '--blockdev',
    keyval({
      driver: 'raw',
      'node-name': name,
      'file.driver': 'file',
      'file.filename': filename,
      'file.aio': aio,
    }),
  ];
  const flags = [
    ...node('source', await sourceImage(context)),
    ...node('target', disk.path),
    ...monitorArguments(context),
  ];
  const server = await startServer(programFor(flags), context);
  return { path: disk.path, fioOptions: {}, server, stop: (hurry) => server.stop(hurry) };
}

const engine: Contender = {
  name: 'engine',
  variants: () => [
    {
      label: 'engine',
      start: (disk, context) =>
        serve((flags) => engineProgram(flags, disk, context), undefined, disk, context),
    },
  ],
};

const qsd: Contender = {
  name: 'qsd',
  variants: () =>
    ['threads', 'io_uring'].map((aio) => ({
      label: `aio=${aio}`,
      start: (disk, context) =>
        serve((commandArguments) => ({ name: command, command, commandArguments }), aio, disk, context),
    })),
};

function job(name: string, event: string): Workload {
  const args = { 'job-id': 'job', device: 'source', target: 'target', sync: 'full' };
  return {
    name,
    title: `A full ${name} of a cached raw image, until the target is on disk`,
    metric: 'mebibytesPerSecond',
    targets: [
      { contender: 'engine', metric: 'mebibytesPerSecond', baseline: 'qsd', relation: '≥', bound: 1 },
    ],
    isLong: true,
    prepare: convertDestination,
    async measure({ server }, disk, { isTrial }, context) {
      const { pid } = server!;
      const cpuBeforeMicroseconds = cpuMicroseconds(pid);
      const startMs = performance.now();
      await execute(context, `blockdev-${name}`, args, event);
      // The engine flushes the target before it reports. This makes sure that QEMU's time covers that too.
      await writeBack(disk.path);
      const wallSeconds = (performance.now() - startMs) / 1000;
      const sample = {
        wallSeconds,
        mebibytesPerSecond: disk.sizeBytes / 2 ** 20 / wallSeconds,
        cpuSeconds: (cpuMicroseconds(pid) - cpuBeforeMicroseconds) / 1e6,
        peakMemoryMebibytes: memoryMebibytes(pid, 'peak'),
      };
      if (!isTrial)
        await run('cmp', [await sourceImage(context), disk.path], { timeoutMs, signal: context.signal });
      return sample;
    },
  };
}

export const jobsSuite: Suite = {
  name: 'jobs',
  title: 'Backup and mirror',
  contenders: [engine, qsd],
  peers: ['qsd'],
  workloads: [job('backup', 'BLOCK_JOB_COMPLETED'), job('mirror', 'BLOCK_JOB_READY')],
};
