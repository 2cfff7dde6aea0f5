import { closeSync, openSync, statSync, unlinkSync } from 'node:fs';
import { Option, type Command } from 'commander';
import { EngineError, hasCode } from '../config/errors.js';
import { isNbdUri } from '../config/nbd-uri.js';
import type { EngineConfig } from '../config/schemas/engine.js';
import { createStderrLogger, logLevelOption, type LogThreshold } from './log.js';
import { serve } from './serve.js';
import { StopRequest } from './stop-request.js';

interface MountFlags {
  writable?: boolean;
  format?: string;
  snapshot?: boolean;
  partition?: unknown;
  logLevel: LogThreshold;
}

export function registerMount(program: Command): void {
  program
    .command('mount')
    .description('show one image as a raw file, until it is unmounted or the command is stopped')
    .argument('<image>', 'the image to open')
    .argument('<file>', 'the file to mount on, created if missing; it may be the image itself')
    .option('--writable', 'let clients write')
    .option('--format <format>', 'the format of the image (default: detected)')
    .option('--snapshot', 'let clients write, to a temporary overlay that is lost at the end')
    .addOption(logLevelOption())
    .addOption(new Option('--partition [number]').hideHelp())
    .action(mount);
}

async function mount(image: string, mountpoint: string, flags: MountFlags): Promise<void> {
  if (flags.partition !== undefined) throw new EngineError('ENOTSUP', '--partition is not supported yet');
  const stop = new StopRequest();
  const { writable, format, snapshot } = flags;
  const { loadConfig } = await import('../config/load.js');
  // loadConfig checks the format's name.
  const config = await loadConfig({
    exports: [{ type: 'fuse', id: 'mount', image, mountpoint, writable, format, snapshot }],
  } as EngineConfig);

  // If both names are the same, creating the mount point would make up an empty image.
  if (!isNbdUri(image)) requireImage(image);
  const created = createIfMissing(mountpoint);
  const logger = createStderrLogger(flags.logLevel);
  try {
    await serve(config, { logger, stop, stopWithExport: true });
  } finally {
    try {
      if (created) unlinkSync(mountpoint);
    } catch (error) {
      if (!hasCode(error, 'ENOENT'))
        logger.warn({}, EngineError.from(error, `Cannot remove ${mountpoint}`).message);
    }
  }
}

function requireImage(image: string): void {
  try {
    statSync(image);
  } catch (error) {
    // Any other failure is the engine's to explain, or to cure if the image is under a dead mount.
    if (hasCode(error, 'ENOENT')) throw EngineError.from(error, `Cannot open ${image}`);
  }
}

function createIfMissing(path: string): boolean {
  try {
    closeSync(openSync(path, 'wx', 0o600));
    return true;
  } catch (error) {
    // ENOTCONN is a dead mount, which the engine clears.
    if (hasCode(error, 'EEXIST', 'ENOTCONN')) return false;
    throw EngineError.from(error, `Cannot create the mount point ${path}`);
  }
}
