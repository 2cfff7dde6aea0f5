import { createCipheriv, randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { open, rename, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { type Context, type Disk, MissingError } from '../model.js';
import { run } from './child.js';

/**
 * The page cache keeps a file in pieces as large as the writes that made it. On ext4 a 4k write walks its whole piece,
 * and with pieces of 2 MiB that costs more than all that a server does.
 */
const cachePieceBytes = 64 << 10;
const chunkSizeBytes = 4 << 20;
const warmingAttempts = 5;

/** The path of a scratch file full of incompressible data, which is written on first use. */
export async function filledImage(name: string, sizeBytes: number, context: Context): Promise<string> {
  const path = join(context.scratchFolder, name);
  if (existsSync(path)) return path;
  // A key stream is much faster than the system's random source, and no block of it repeats.
  const keyStream = createCipheriv('aes-128-ctr', randomBytes(16), randomBytes(16));
  const zeroes = Buffer.alloc(cachePieceBytes);
  // A full disk must not leave a short image for the next measurement to find.
  const file = await open(`${path}.partial`, 'w');
  try {
    for (let offset = 0; offset < sizeBytes; offset += cachePieceBytes) {
      context.signal.throwIfAborted();
      await file.writeFile(keyStream.update(zeroes.subarray(0, sizeBytes - offset)));
    }
  } finally {
    await file.close();
  }
  await rename(`${path}.partial`, path);
  return path;
}

/** Puts a file that another program wrote in place, cached like the images made here. */
export async function adopt(from: string, to: string, signal: AbortSignal): Promise<void> {
  await run('dd', [`if=${from}`, `of=${to}.copy`, `bs=${cachePieceBytes}`], { timeoutMs: 600_000, signal });
  await rename(`${to}.copy`, to);
  await rm(from);
}

/** Writes dirty pages back, so that one measurement does not pay for the one before. */
export async function writeBack(path: string): Promise<void> {
  const file = await open(path, 'r');
  await file.sync().finally(() => file.close());
}

/** Brings the whole file into the page cache, or rejects if it does not stay there. */
export async function warmCache(path: string, signal: AbortSignal): Promise<void> {
  if ((await isCached(path, signal)) === true) return;
  // Some hosts reclaim idle pages while the file is being read.
  for (let attempt = 0; attempt < warmingAttempts; attempt++) {
    await readThrough(path, signal);
    if ((await isCached(path, signal)) !== false) return;
  }
  throw new Error('the image does not fit in the page cache; choose a smaller one');
}

async function readThrough(path: string, signal: AbortSignal): Promise<void> {
  const file = await open(path, 'r');
  try {
    const buffer = Buffer.allocUnsafe(chunkSizeBytes);
    while ((await file.read(buffer, 0, buffer.length)).bytesRead > 0) signal.throwIfAborted();
  } finally {
    await file.close();
  }
}

/** Undefined where fincore is not installed. */
async function isCached(path: string, signal: AbortSignal): Promise<boolean | undefined> {
  try {
    const resident = await run('fincore', ['--bytes', '--noheadings', '--output', 'RES', path], {
      timeoutMs: 60_000,
      signal,
    });
    return Number(resident) >= (await stat(path)).size;
  } catch (error) {
    if (error instanceof MissingError) return undefined;
    throw error;
  }
}

/** The shared raw image: clean, and wholly cached unless it is to be opened with `cache.direct=on`. */
export async function rawDisk(context: Context, direct = false): Promise<Disk> {
  const sizeBytes = context.settings.imageSizeBytes;
  const path = await filledImage('image.raw', sizeBytes, context);
  await writeBack(path);
  if (!direct) await warmCache(path, context.signal);
  return { path, format: 'raw', sizeBytes, direct };
}
