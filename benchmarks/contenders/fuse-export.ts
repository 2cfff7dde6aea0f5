import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Context, type Disk, type Endpoint, MissingError } from '../model.js';
import { ensureUnmounted, mountTable } from '../system/mounts.js';
import { fioFileOptions, keyval } from '../system/options.js';
import { type Program, startServer } from '../system/server.js';

/** The `--blockdev` flag, common to the engine and QSD, and any secret, that open a disk as the node `disk`. */
export function blockdevArguments(disk: Disk, aio?: string): string[] {
  const options = {
    driver: disk.format,
    'node-name': 'disk',
    'cache.direct': disk.direct,
    'file.driver': 'file',
    'file.filename': disk.path,
    'file.aio': aio,
    'key-secret': disk.keyFile && 'key',
  };
  const secret = disk.keyFile
    ? ['--object', keyval({ 'qom-type': 'secret', id: 'key', file: disk.keyFile })]
    : [];
  return [...secret, '--blockdev', keyval(options)];
}

/** Starts a daemon that takes QSD's flags, and has it export its node `disk` over FUSE. */
export async function serveOverFuse(
  program: Program,
  exportOptions: Record<string, string | undefined>,
  context: Context,
): Promise<Endpoint> {
  if (!existsSync('/dev/fuse')) throw new MissingError('this host has no /dev/fuse');
  const mountpoint = join(context.scratchFolder, 'export.raw');
  writeFileSync(mountpoint, '');
  const options = {
    type: 'fuse',
    id: 'export',
    'node-name': 'disk',
    mountpoint,
    writable: true,
    'allow-other': false,
    ...exportOptions,
  };
  const commandArguments = [...program.commandArguments, '--export', keyval(options)];
  const server = await startServer({ ...program, commandArguments }, context).catch(
    async (error: unknown) => {
      await ensureUnmounted(mountpoint);
      throw error;
    },
  );
  const stop = (hurry: boolean): Promise<void> =>
    server.stop(hurry).finally(() => ensureUnmounted(mountpoint));
  // Without this check, a write workload would measure the plain file under the mount point.
  if (!mountTable().has(mountpoint)) {
    await stop(true);
    throw new Error(`${program.name} wrote its pid file without mounting the export`);
  }
  return { path: mountpoint, fioOptions: fioFileOptions(mountpoint, true), server, stop };
}
