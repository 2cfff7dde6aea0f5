// Finds the file that a link stands for, when its name comes from another system or it has only an identity.
import { open, readdir, stat } from 'node:fs/promises';
import { posix } from 'node:path';
import type { ImageLink, LinkSignature } from '../../engine/block/image-format.js';

const MAX_PROBED_FILES = 4096;
/** A drive, a share or a volume, once backslashes are slashes. */
const WINDOWS_ROOT = /^(?:[a-z]:|\/\/)/i;

/** The paths that the link may stand for, the likeliest first. Each of them exists. */
export async function* candidatesFor(imagePath: string, link: ImageLink): AsyncGenerator<string> {
  const folder = imagePath.slice(0, imagePath.lastIndexOf('/') + 1);
  if (link.signature !== undefined) {
    yield* withSignature(folder, link.signature);
    yield* withSignature(`${folder}../`, link.signature);
    return;
  }
  const names = [link.name, ...(link.otherNames ?? [])].map((name) => name.replaceAll('\\', '/'));
  // Images are often copied together out of the folders that they name.
  const moved = names.map((name) => posix.basename(name.replace(WINDOWS_ROOT, '')));
  for (const name of new Set([...names.filter((name) => !WINDOWS_ROOT.test(name)), ...moved])) {
    const path = await inAnyCase(name.startsWith('/') ? '/' : folder, name);
    if (path !== undefined) yield path;
  }
}

async function exists(path: string): Promise<boolean> {
  return (await stat(path).catch(() => undefined)) !== undefined;
}

async function list(folder: string): Promise<string[]> {
  return (await readdir(folder || '.').catch(() => [])).sort();
}

/** A spelling that differs in case counts only if it is the only one. */
async function inAnyCase(folder: string, name: string): Promise<string | undefined> {
  const fold = (text: string): string => text.normalize().toLowerCase();
  let path: string | undefined;
  for (const part of name.split('/').filter((part) => part !== '' && part !== '.')) {
    const parent = path === undefined ? folder : `${path}/`;
    const matches = (await exists(parent + part))
      ? [part]
      : (await list(parent)).filter((entry) => fold(entry) === fold(part));
    if (matches.length !== 1) return undefined;
    path = parent + matches[0]!;
  }
  return path;
}

async function* withSignature(
  folder: string,
  { suffix, offset, hex }: LinkSignature,
): AsyncGenerator<string> {
  const names = (await list(folder)).filter((name) => name.toLowerCase().endsWith(suffix));
  for (const name of names.slice(0, MAX_PROBED_FILES)) {
    const found = await readHex(folder + name, offset, hex.length / 2).catch(() => undefined);
    if (found === hex) yield folder + name;
  }
}

async function readHex(path: string, offset: number, length: number): Promise<string | undefined> {
  // Opening a pipe would wait for a writer.
  if (!(await stat(path)).isFile()) return undefined;
  const file = await open(path);
  try {
    return (await file.read(Buffer.alloc(length), 0, length, offset)).buffer.toString('hex');
  } finally {
    await file.close();
  }
}
