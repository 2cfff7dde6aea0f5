import { readFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { type Contender, type Context, type Disk, type Endpoint, MissingError } from '../model.js';
import { run } from '../system/child.js';
import { keyval } from '../system/options.js';
import type { Program } from '../system/server.js';
import { blockdevArguments, serveOverFuse } from './fuse-export.js';

export const mainScript = fileURLToPath(new URL('../../bin/engine.js', import.meta.url));
const uringSwitch = '/sys/module/fuse/parameters/enable_uring';

export function engineProgram(flags: string[], disk: Disk, { settings }: Context): Program {
  const iothreads = disk.iothreads ?? settings.iothreads;
  const poolFlags = iothreads === undefined ? [] : ['--iothreads', String(iothreads)];
  return {
    name: 'engine',
    command: process.execPath,
    commandArguments: [mainScript, 'start', ...poolFlags, ...flags],
  };
}

function serveImage(ioUring: 'on' | 'off', disk: Disk, context: Context): Promise<Endpoint> {
  return serveOverFuse(
    engineProgram(blockdevArguments(disk), disk, context),
    { 'io-uring': ioUring },
    context,
  );
}

export async function requireFuseUring(): Promise<void> {
  const setting = await readFile(uringSwitch, 'utf8').catch(() => undefined);
  if (setting === undefined)
    throw new MissingError('this kernel has no FUSE-over-io_uring (Linux 6.14 or newer)');
  if (setting.trim() !== 'Y')
    throw new MissingError(`FUSE-over-io_uring is off; as root: echo Y > ${uringSwitch}`);
}

async function serveImageOverUring(disk: Disk, context: Context): Promise<Endpoint> {
  await requireFuseUring();
  try {
    return await serveImage('on', disk, context);
  } catch (error) {
    if (await isUringBlocked(context.signal)) throw new MissingError('this host blocks io_uring');
    throw error;
  }
}

/** Asks fio, because the engine's own word could pass off a bug as a missing feature. */
async function isUringBlocked(signal: AbortSignal): Promise<boolean> {
  const probe = ['--name=probe', '--thread', '--ioengine=io_uring', '--filename=/dev/zero', '--size=4k'];
  return run('fio', probe, { timeoutMs: 10_000, signal }).then(
    () => false,
    (error: unknown) => !(error instanceof MissingError),
  );
}

function serveNull(disk: Disk, context: Context): Promise<Endpoint> {
  const blockdev = keyval({ driver: 'null-co', 'node-name': 'disk', size: disk.sizeBytes });
  return serveOverFuse(
    engineProgram(['--blockdev', blockdev], disk, context),
    { 'io-uring': 'auto' },
    context,
  );
}

export const engineOverUring: Contender = {
  name: 'io-uring',
  variants: () => [{ label: 'engine', start: serveImageOverUring }],
};

export const engineOverDevFuse: Contender = {
  name: 'dev-fuse',
  variants: () => [{ label: 'engine', start: (disk, context) => serveImage('off', disk, context) }],
};

export const engineWithNullBackend: Contender = {
  name: 'null',
  isReference: true,
  variants: () => [{ label: 'engine, io-uring=auto', start: serveNull }],
};
