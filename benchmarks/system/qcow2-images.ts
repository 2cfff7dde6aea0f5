import { createCipheriv, randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Context, Disk } from '../model.js';
import { run } from './child.js';
import { adopt, rawDisk, warmCache, writeBack } from './images.js';

const timeoutMs = 1_800_000;
const chunkSizeBytes = 1 << 20;
/** Compressing takes qemu-img long, so that image is this much smaller than the others. */
const compressedDivisor = 4;

// qemu-img makes every image, so that the layout favours neither contender.

async function converted(
  name: string,
  flags: string[],
  source: () => Promise<string>,
  { scratchFolder, signal }: Context,
): Promise<string> {
  const path = join(scratchFolder, name);
  if (!existsSync(path)) {
    const files = [await source(), `${path}.partial`];
    await run('qemu-img', ['convert', '-f', 'raw', ...flags, ...files], { timeoutMs, signal });
    await adopt(`${path}.partial`, path, signal);
  }
  await writeBack(path);
  await warmCache(path, signal);
  return path;
}

/** The shared raw image in another format: every cluster allocated, clean and cached. */
export function allocatedDiskOf(format: string): (context: Context) => Promise<Disk> {
  return async (context) => {
    const source = async (): Promise<string> => (await rawDisk(context)).path;
    const path = await converted(`allocated.${format}`, ['-O', format], source, context);
    return { path, format, sizeBytes: context.settings.imageSizeBytes, direct: false };
  };
}

export const allocatedDisk = allocatedDiskOf('qcow2');

/** Random hexadecimal digits, which shrink to a little over half. */
export function* compressibleChunks(sizeBytes: number): Generator<string> {
  const keyStream = createCipheriv('aes-128-ctr', randomBytes(16), randomBytes(16));
  const zeroes = Buffer.alloc(chunkSizeBytes / 2);
  for (let offset = 0; offset < sizeBytes; offset += chunkSizeBytes)
    yield keyStream.update(zeroes).toString('hex');
}

/** Every cluster compressed with zlib, clean and cached. */
export async function compressedDisk(context: Context): Promise<Disk> {
  const sizeBytes =
    Math.ceil(context.settings.imageSizeBytes / compressedDivisor / chunkSizeBytes) * chunkSizeBytes;
  const source = join(context.scratchFolder, 'compressible.raw');
  const writeSource = (): Promise<string> =>
    writeFile(source, compressibleChunks(sizeBytes)).then(() => source);
  const path = await converted('compressed.qcow2', ['-O', 'qcow2', '-c'], writeSource, context);
  await rm(source, { force: true });
  return { path, format: 'qcow2', sizeBytes, direct: false };
}

/** A new image for every measurement. */
export function emptyDisk(sizeBytes: number): (context: Context) => Promise<Disk> {
  return async ({ scratchFolder, signal }) => {
    const path = join(scratchFolder, 'empty.qcow2');
    await rm(path, { force: true });
    await run('qemu-img', ['create', '-q', '-f', 'qcow2', path, String(sizeBytes)], { timeoutMs, signal });
    await writeBack(path);
    return { path, format: 'qcow2', sizeBytes, direct: false };
  };
}
