import { type Command, InvalidArgumentError, Option } from 'commander';
import { warmUpWorkers } from '../actors/iothread/workers.js';
import { EngineError } from '../config/errors.js';
import { parseSize } from '../config/scalars.js';

const CACHE_MODES = ['none', 'writeback', 'writethrough', 'directsync', 'unsafe'];

/** Flags of qemu-img that are refused by name. */
const UNSUPPORTED: Record<string, string[] | undefined> = {
  convert: '--bitmaps --skip-broken-bitmaps --salvage -C -l -r'.split(' '),
};

type Run = (...args: never[]) => Promise<void>;

export function registerImg(program: Command): void {
  const img = program.command('img').description("create, inspect and convert images, with qemu-img's flags");
  const add = (name: string, description: string, load: () => Promise<Run>): Command => {
    const command = img
      .command(name)
      .description(description)
      .option('--object <options>', 'define an object, such as secret,id=key,file=passphrase.txt', collect)
      .option('--allow-remote-backing', 'open a URI that an image names as its backing file')
      .option('--key-secret <id>', 'the secret that opens the encrypted images that exist');
    for (const flag of UNSUPPORTED[name] ?? []) {
      const option = new Option(flag).hideHelp();
      command.addOption(option).on(`option:${option.name()}`, () => {
        throw new EngineError('ENOTSUP', `img ${name} ${flag} is not supported yet`);
      });
    }
    return command.action(async (...args: unknown[]) => {
      warmUpWorkers(1);
      await (
        await load()
      )(...(args as never[]));
    });
  };

  describeNewImage(add('create', 'make an empty image', async () => (await import('./img/create.js')).create))
    .argument('<file>')
    .argument('[size]', "the size of the disk (default: the backing file's)", size)
    .option('-f, --format <format>', 'the format of the image', 'raw')
    .option('-b, --backing <file>', 'the backing file, as seen from the image')
    .option('-u, --backing-unsafe', 'do not open the backing file');
  inspection(add('info', 'describe an image', async () => (await import('./img/info.js')).info)).option(
    '--backing-chain',
    'describe its backing files too',
  );
  inspection(add('check', "check an image's tables", async () => (await import('./img/check.js')).check))
    .addOption(new Option('-r, --repair <what>', 'repair what is found').choices(['leaks', 'all']))
    .addOption(cacheOption('-T, --source-cache <mode>', 'image'))
    .option('-q, --quiet', 'print only errors');
  inspection(add('map', "list where a disk's data lies", async () => (await import('./img/map.js')).map))
    .option('-s, --start-offset <offset>', 'where to start', size)
    .option('-l, --max-length <length>', 'how much to list', size);
  describeConversion(
    add('convert', 'copy a disk into another image', async () => (await import('./img/convert.js')).convert),
  );
}

function readsImage(command: Command): Command {
  return command
    .option('-f, --format <format>', 'the format of the image that is read (default: detected)')
    .option('--image-opts', 'the image is given as the options of a blockdev, in place of a file name')
    .option('-U, --force-share', 'read it even while another process writes to it');
}

function inspection(command: Command): Command {
  return readsImage(command)
    .argument('<file>')
    .addOption(new Option('--output <form>', 'the form of the output').choices(['human', 'json']));
}

function describeNewImage(command: Command): Command {
  return command
    .option('-o, --options <key=value,...>', 'options of the new image; "-o help" lists them', collect)
    .option('-F, --backing-format <format>', 'the format of the backing file')
    .option('-q, --quiet', 'print only errors');
}

function describeConversion(command: Command): void {
  describeNewImage(readsImage(command))
    .argument('<files...>', 'the source, and then the target')
    .option('-O, --target-format <format>', 'the format of the target', 'raw')
    .option('-B, --backing <file>', "the target's backing file, which holds the same as the source's")
    .option('-c, --compress', 'compress the target')
    .option('-n, --existing', 'write into an image that exists')
    .option('--target-image-opts', 'with -n: the target is given as the options of a blockdev')
    .option('--target-is-zero', 'with -n: the target already reads as zeroes')
    .option(
      '-S, --sparse-size <size>',
      'the least run of zeroes that becomes a hole; 0 for none (default: 4k)',
      size,
    )
    .option('-m, --parallel <count>', 'requests in flight, from 1 to 16 (default: 8)', parallelCount)
    .option('-W, --out-of-order', 'write in any order')
    .option('-p, --progress', 'show progress')
    .addOption(cacheOption('-t, --target-cache <mode>', 'target'))
    .addOption(cacheOption('-T, --source-cache <mode>', 'source'));
}

function cacheOption(flags: string, subject: string): Option {
  return new Option(flags, `how the ${subject} is cached (default: writeback)`).choices(CACHE_MODES);
}

function collect(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}

function size(text: string): number {
  const bytes = parseSize(text);
  if (bytes !== undefined && Number.isSafeInteger(bytes)) return bytes;
  throw new InvalidArgumentError('Give a number of bytes below 2^53, such as 512, 64k or 10G.');
}

function parallelCount(text: string): number {
  if (!/^(?:[1-9]|1[0-6])$/.test(text)) throw new InvalidArgumentError('Give a number from 1 to 16.');
  return Number(text);
}
