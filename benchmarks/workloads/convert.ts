import { open } from 'node:fs/promises';
import { join } from 'node:path';
import type { Context, Disk, Workload } from '../model.js';
import { run } from '../system/child.js';
import { filledImage, warmCache, writeBack } from '../system/images.js';
import { keyval } from '../system/options.js';
import { cpuMicroseconds, memoryMebibytes } from '../system/usage.js';

const trialSizeBytes = 256 << 20;
const timeoutMs = 1_800_000;

export function sourceImage(context: Context): Promise<string> {
  return filledImage('convert-source.raw', context.settings.convertSizeBytes, context);
}

/** An empty, sparse destination, with the source clean and cached. */
export async function convertDestination(context: Context): Promise<Disk> {
  const path = join(context.scratchFolder, 'convert-destination.raw');
  const sizeBytes = context.settings.convertSizeBytes;
  const file = await open(path, 'w');
  await file.truncate(sizeBytes).finally(() => file.close());
  await writeBack(path);
  const source = await sourceImage(context);
  await writeBack(source);
  await warmCache(source, context.signal);
  return { path, format: 'raw', sizeBytes, direct: false };
}

/** Times `qemu-img convert` onto the export. */
export function convert(extraFlags: string[]): Workload['measure'] {
  return async ({ path, server }, disk, { isTrial }, context) => {
    const { pid } = server!;
    const size = isTrial ? Math.min(trialSizeBytes, disk.sizeBytes) : disk.sizeBytes;
    const source = keyval({ driver: 'raw', size, 'file.filename': await sourceImage(context) });
    const flags = ['convert', '-n', '-O', 'raw', ...extraFlags, '--image-opts', source, path];
    const cpuBeforeMicroseconds = cpuMicroseconds(pid);
    const startMs = performance.now();
    await run('qemu-img', flags, { timeoutMs, signal: context.signal });
    return {
      wallSeconds: (performance.now() - startMs) / 1000,
      cpuSeconds: (cpuMicroseconds(pid) - cpuBeforeMicroseconds) / 1e6,
      peakMemoryMebibytes: memoryMebibytes(pid, 'peak'),
    };
  };
}
