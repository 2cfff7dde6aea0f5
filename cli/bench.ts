import { type Command, InvalidArgumentError } from 'commander';
import type { Settings } from '../benchmarks/model.js';

const mebibyte = 2 ** 20;
const fullRun = { repeats: 3, seconds: 2, warmup: 0.5, size: 1024 * mebibyte, convertSize: 4096 * mebibyte };
const quickRun = { repeats: 1, seconds: 0.5, warmup: 0.3, size: 128 * mebibyte, convertSize: 128 * mebibyte };

interface BenchFlags extends Partial<typeof fullRun> {
  suites?: string[];
  workloads?: string[];
  contenders?: string[];
  iothreads?: number;
  allVariants?: boolean;
  scratch?: string;
  output: string;
  quick?: boolean;
  list?: boolean;
}

export function registerBench(program: Command): void {
  program
    .command('bench')
    .description('Measure the engine against qemu-storage-daemon and the bare file')
    .option('--list', 'print the suites, workloads and contenders, and run nothing')
    .option('-s, --suites <names>', 'comma-separated suites (default: all)', parseNames)
    .option('-w, --workloads <names>', 'comma-separated workloads (default: all)', parseNames)
    .option('-c, --contenders <names>', 'comma-separated contenders (default: all)', parseNames)
    .option('-r, --repeats <count>', 'measurements of each contender (default: 3)', parseCount)
    .option('-t, --seconds <seconds>', 'length of a measurement (default: 2)', secondsFrom(0.2))
    .option('--warmup <seconds>', 'uncounted load before a measurement (default: 0.5)', secondsFrom(0))
    .option('--size <size>', 'size of the image (default: 1G)', parseSize)
    .option('--convert-size <size>', 'size of the image that qemu-img converts (default: 4G)', parseSize)
    .option('--iothreads <count>', "size of the engine's pool (default: the engine's own)", parseCount)
    .option('--all-variants', "measure all of a peer's configurations in full, not the winner of a trial")
    .option('--scratch <folder>', 'where the images go (default: $TMPDIR or /var/tmp)')
    .option('-o, --output <folder>', 'where the table, JSON and chart go', 'build/bench')
    .option('--quick', 'one short repeat on small images; other flags override it')
    .action(runBench);
}

async function runBench(flags: BenchFlags): Promise<void> {
  const { bench } = await import('../benchmarks/command.js');
  process.exitCode = await bench({
    selection: { suites: flags.suites, workloads: flags.workloads, contenders: flags.contenders },
    settings: settingsFrom(flags),
    // /tmp is often in memory, where cache.direct=on would measure no disk.
    scratchFolder: flags.scratch ?? (process.env.TMPDIR || '/var/tmp'),
    outputFolder: flags.output,
    listOnly: flags.list ?? false,
  });
}

function settingsFrom(flags: BenchFlags): Settings {
  const chosen = { ...(flags.quick ? quickRun : fullRun), ...flags };
  return {
    repeats: chosen.repeats,
    durationSeconds: chosen.seconds,
    warmupSeconds: chosen.warmup,
    imageSizeBytes: chosen.size,
    convertSizeBytes: chosen.convertSize,
    iothreads: flags.iothreads,
    allVariants: flags.allVariants ?? false,
  };
}

function parseNames(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(',').map((name) => name.trim())];
}

function parseCount(text: string): number {
  if (!/^[1-9]\d{0,3}$/.test(text)) throw new InvalidArgumentError('Give a whole number from 1 to 9999.');
  return Number(text);
}

function secondsFrom(minimum: number): (text: string) => number {
  return (text) => {
    const seconds = Number(text);
    if (seconds >= minimum && seconds <= 86_400) return seconds;
    throw new InvalidArgumentError(`Give a number of seconds from ${minimum} to 86400.`);
  };
}

function parseSize(text: string): number {
  const [, digits, unit] = /^(\d+(?:\.\d+)?)([MG])(?:i?B)?$/i.exec(text) ?? [];
  const mebibytes = Number(digits) * (unit?.toUpperCase() === 'G' ? 1024 : 1);
  if (Number.isSafeInteger(mebibytes) && mebibytes >= 4) return mebibytes * mebibyte;
  throw new InvalidArgumentError('Give a whole number of mebibytes, at least 4M, such as 256M or 1G.');
}
