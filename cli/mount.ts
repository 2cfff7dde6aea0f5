import { closeSync, openSync, statSync, unlinkSync } from 'node:fs';
import type { Command } from 'commander';
import { EngineError, hasCode, withoutCredentials } from '../config/errors.js';
import type { EngineConfig } from '../config/schemas/engine.js';
import { isUri } from '../config/uri.js';
import { PassphraseCode } from '../engine/crypto/passphrase.js';
import { createStderrLogger, logLevelOption, type LogThreshold } from './log.js';
import { writeStderr } from './output.js';
import { serve, type ServeOptions } from './serve.js';
import { StopRequest } from './stop-request.js';

const PASSPHRASE_PROMPTS = 3;

/** Where the passphrase comes from, as the options of a secret object. */
type Secret = { file: string } | { data: string; format: 'base64' };

interface MountFlags {
  writable?: boolean;
  format?: string;
  snapshot?: boolean;
  partition?: string;
  sectorSize?: string;
  keyFile?: string;
  allowRemoteBacking?: boolean;
  logLevel: LogThreshold;
}

export function registerMount(program: Command): void {
  program
    .command('mount')
    .description('show one image as a raw file, until it is unmounted or the command is stopped')
    .argument('<image>', 'the file or URI to open')
    .argument('<file>', 'the file to mount on, created if missing; it may be the image itself')
    .option('--writable', 'let clients write')
    .option('--format <format>', 'the format of the image (default: detected)')
    .option('--snapshot', 'let clients write, to a temporary overlay that is lost at the end')
    .option('--partition <number>', 'show only this partition; logical ones count from 5')
    .option(
      '--sector-size <bytes>',
      "with --partition: the disk's sector size (default: as its table shows, or 512)",
    )
    .option(
      '--key-file <file>',
      'a file whose every byte is the passphrase, or - for standard input (default: ask)',
    )
    .option('--allow-remote-backing', 'open a URI that an image names as its backing file')
    .addOption(logLevelOption())
    .action(mount);
}

async function mount(image: string, mountpoint: string, flags: MountFlags): Promise<void> {
  const stop = new StopRequest();
  const { writable, format, snapshot, partition, keyFile } = flags;
  const { loadConfig } = await import('../config/load.js');
  const options = {
    image,
    mountpoint,
    writable,
    format,
    snapshot,
    partition,
    'sector-size': flags.sectorSize,
  };
  // loadConfig checks the format's name, and reads the numbers.
  const configure = (secret?: Secret): Promise<EngineConfig> =>
    loadConfig({
      'allow-remote-backing': flags.allowRemoteBacking,
      objects: secret ? [{ 'qom-type': 'secret', id: 'passphrase', ...secret }] : [],
      exports: [{ type: 'fuse', id: 'mount', ...options, 'key-secret': secret && 'passphrase' }],
    } as EngineConfig);
  const config = await configure(keyFile === undefined ? undefined : await secretIn(keyFile, stop));

  // If both names are the same, creating the mount point would make up an empty image.
  if (!isUri(image)) requireImage(image);
  const created = createIfMissing(mountpoint);
  const logger = createStderrLogger(flags.logLevel);
  try {
    const serving = { logger, stop, stopWithExport: true };
    await serve(config, serving).catch((error: unknown) => {
      if (!hasCode(error, PassphraseCode.missing) || keyFile !== undefined) throw error;
      return askAndServe(image, configure, serving);
    });
  } finally {
    try {
      if (created) unlinkSync(mountpoint);
    } catch (error) {
      if (!hasCode(error, 'ENOENT'))
        logger.warn({}, EngineError.from(error, `Cannot remove ${mountpoint}`).message);
    }
  }
}

function secretOf(passphrase: Buffer): Secret {
  return { data: passphrase.toString('base64'), format: 'base64' };
}

async function secretIn(file: string, stop: StopRequest): Promise<Secret> {
  if (file !== '-') return { file };
  return secretOf(await stop.whileReading((await import('./passphrase.js')).readPassphrase()));
}

/** Only opening an image and its chain shows that it is encrypted, so the question comes after a first attempt. */
async function askAndServe(
  image: string,
  configure: (secret: Secret) => Promise<EngineConfig>,
  serving: ServeOptions,
): Promise<void> {
  if (!process.stdin.isTTY) {
    throw new EngineError(
      PassphraseCode.missing,
      `${image} needs a passphrase, and there is no terminal to ask on. Give it with --key-file FILE, or --key-file - and a pipe.`,
    );
  }
  const { askPassphrase } = await import('./passphrase.js');
  for (let prompt = 1; ; prompt++) {
    const passphrase = await askPassphrase(withoutCredentials(image), serving.stop.abortSignal);
    if (passphrase === undefined) throw new EngineError('ECANCELED', 'No passphrase was given.');
    try {
      await serve(await configure(secretOf(passphrase)), serving);
      return;
    } catch (error) {
      if (!hasCode(error, PassphraseCode.wrong) || prompt === PASSPHRASE_PROMPTS) throw error;
      writeStderr('That passphrase is wrong.\n');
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
