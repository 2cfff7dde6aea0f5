import { InvalidArgumentError, Option, type Command } from 'commander';
import { warmUpWorkers } from '../actors/iothread/workers.js';
import { EngineError } from '../config/errors.js';
import type { ConfigFlags } from '../config/load.js';
import type { ResolvedConfig } from '../config/schemas/engine.js';
import { createStderrLogger, logLevelOption, type LogThreshold } from './log.js';
import { print } from './output.js';
import { serve } from './serve.js';
import { StopRequest } from './stop-request.js';

interface StartFlags extends ConfigFlags {
  config?: string;
  check?: boolean;
  daemonize?: boolean;
  logLevel: LogThreshold;
}

/** qemu-storage-daemon's flags that the engine lacks. */
const UNSUPPORTED_FLAGS = ['--chardev', '--monitor'];

export function registerStart(program: Command): Command {
  const command = program
    .command('start')
    .description('run the daemon')
    .option('--config <file>', 'a YAML configuration; the flags below add to it', once)
    .option('--check', 'validate, print the resolved configuration as JSON, and open nothing')
    .option('--blockdev <options>', 'add a block node, as key=value,... or JSON', collect)
    .option('--export <options>', 'add an export, as key=value,... or JSON', collect)
    .option('--nbd-server <options>', 'start the NBD server, as key=value,... or JSON', once)
    .option('--object <options>', 'add an object, as key=value,... or JSON', collect)
    .option('--iothreads <count>', 'the size of the shared pool of IOThreads')
    .option(
      '-T, --trace <options>',
      'trace, as [enable=]PATTERN,events=FILE,file=FILE; "help" lists the points',
      collect,
    )
    .option('--metrics <options>', 'serve Prometheus metrics, as [port=]PORT,host=HOST or path=SOCKET')
    .option('--statistics <on|off>', 'count and time requests (default: on)')
    .option('--pidfile <file>', 'lock this file, and write the process id once every export serves')
    .option('--daemonize', 'go to the background once every export serves')
    .addOption(logLevelOption())
    .action(start);
  for (const flag of UNSUPPORTED_FLAGS) {
    const option = new Option(`${flag} [options]`).hideHelp();
    command.addOption(option).on(`option:${option.name()}`, () => {
      throw new EngineError('ENOTSUP', `--${option.name()} is not supported yet`);
    });
  }
  return command;
}

function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

function once(value: string, earlier: string | undefined): string {
  if (earlier !== undefined) throw new InvalidArgumentError('Give it only once.');
  return value;
}

async function start(flags: StartFlags, command: Command): Promise<void> {
  if ([flags.blockdev, flags.export, flags.nbdServer, flags.object].flat().includes('help')) command.help();
  if (flags.trace?.some((text) => /^(?:enable=)?(?:help|\?)$/.test(text))) {
    print(Object.keys((await import('../engine/monitoring/trace.js')).TracePoint).join('\n'));
    return;
  }
  if (flags.check) {
    print(JSON.stringify(await load(flags), null, 2));
    return;
  }
  const stop = new StopRequest();
  const loading = (): Promise<ResolvedConfig> => stop.whileReading(load(flags));
  if (flags.daemonize) {
    const { daemonize } = await import('./daemonize.js');
    await daemonize(loading, flags.logLevel, stop);
    return;
  }
  warmUpWorkers();
  await serve(await loading(), { logger: createStderrLogger(flags.logLevel), stop });
}

async function load(flags: StartFlags): Promise<ResolvedConfig> {
  const { loadConfig } = await import('../config/load.js');
  return loadConfig(flags.config ?? {}, flags);
}
