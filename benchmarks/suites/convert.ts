import { existsSync } from 'node:fs';
import { rename, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { mainScript } from '../contenders/engine.js';
import type { Contender, Context, Disk, Endpoint, Suite, Target, Workload } from '../model.js';
import { run } from '../system/child.js';
import { warmCache, writeBack } from '../system/images.js';
import { compressibleChunks } from '../system/qcow2-images.js';
import { sourceImage } from '../workloads/convert.js';

const timeoutMs = 1_800_000;
const mebibyte = 1 << 20;
/** Compressing takes long, so its source is this much smaller. */
const compressedDivisor = 8;

/** Nothing is served: the endpoint is the file to make, and the command that makes it. */
interface Converter extends Endpoint {
  command: [string, ...string[]];
}

function converter(name: string, command: Converter['command']): Contender {
  const start = (_disk: Disk, { scratchFolder }: Context): Promise<Converter> => {
    const path = join(scratchFolder, 'converted.img');
    return Promise.resolve({ path, command, fioOptions: {}, stop: () => rm(path, { force: true }) });
  };
  return { name, variants: () => [{ label: name, start }] };
}

const engine = converter('engine-img', [process.execPath, mainScript, 'img']);
const qemuImg = converter('qemu-img', ['qemu-img']);

async function cached(path: string, { signal }: Context): Promise<Disk> {
  await writeBack(path);
  await warmCache(path, signal);
  return { path, format: 'raw', sizeBytes: (await stat(path)).size, direct: false };
}

async function compressibleSource({ scratchFolder, settings }: Context): Promise<string> {
  const path = join(scratchFolder, 'convert-compressible.raw');
  if (existsSync(path)) return path;
  await writeFile(`${path}.partial`, compressibleChunks(settings.convertSizeBytes / compressedDivisor));
  await rename(`${path}.partial`, path);
  return path;
}

function conversion(name: string, flags: string[], compresses: boolean): Workload {
  const against = { contender: engine.name, baseline: qemuImg.name, relation: '≥' } as const;
  const targets: Target[] = [{ ...against, metric: 'mebibytesPerSecond', bound: compresses ? 1.3 : 1 }];
  if (compresses) targets.push({ ...against, metric: 'compressionRatio', bound: 1 });
  return {
    name,
    title: ['convert', ...flags].join(' '),
    metric: 'mebibytesPerSecond',
    targets,
    isLong: true,
    skipsTrials: true,
    prepare: async (context) =>
      cached(await (compresses ? compressibleSource : sourceImage)(context), context),
    async measure(endpoint, disk, _timing, { signal }) {
      const [program, ...start] = (endpoint as Converter).command;
      // By default qemu-img does not wait for the result to reach the disk, and the engine does.
      const line = [...start, 'convert', '-t', 'writeback', '-f', 'raw', ...flags, disk.path, endpoint.path];
      const startMs = performance.now();
      await run(program, line, { timeoutMs, signal });
      const wallSeconds = (performance.now() - startMs) / 1000;
      return {
        wallSeconds,
        mebibytesPerSecond: disk.sizeBytes / mebibyte / wallSeconds,
        ...(compresses && { compressionRatio: disk.sizeBytes / (await stat(endpoint.path)).size }),
      };
    },
  };
}

export const convertSuite: Suite = {
  name: 'convert',
  title: 'engine img convert, from a cached raw image',
  contenders: [engine, qemuImg],
  peers: [qemuImg.name],
  workloads: [
    conversion('to-qcow2', ['-O', 'qcow2'], false),
    conversion('to-vmdk', ['-O', 'vmdk'], false),
    conversion('to-compressed-qcow2', ['-O', 'qcow2', '-c'], true),
    conversion('to-stream-vmdk', ['-O', 'vmdk', '-o', 'subformat=streamOptimized'], true),
  ],
};
