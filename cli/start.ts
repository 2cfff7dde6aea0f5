import { InvalidArgumentError, type Command } from 'commander';
import { warmUpWorkers } from '../actors/iothread/workers.js';
import type { ConfigFlags } from '../config/load.js';
import type { ResolvedConfig } from '../config/schemas/engine.js';
import { isUri, publicName } from '../config/uri.js';
import { createStderrLogger, logLevelOption, type LogThreshold } from './log.js';
import { print } from './output.js';
import { serve } from './serve.js';
import { StopRequest } from './stop-request.js';

interface StartFlags extends ConfigFlags {
  config?: string;
  check?: boolean;
  daemonize?: boolean;
  logLevel: LogThreshold;
  order: string[];
}

/** These apply in the order in which they are given. */
const ORDERED_FLAGS = ['object', 'blockdev', 'nbd-server', 'export', 'chardev', 'monitor'];

export function registerStart(program: Command): Command {
  const order: string[] = [];
  const command: Command = program
    .command('start')
    .description('run the daemon')
    .option('--config <file>', 'a YAML configuration; the flags below add to it', once)
    .option('--check', 'validate, print the resolved configuration as JSON, and open nothing')
    .option('--blockdev <options>', 'add a block node, as key=value,... or JSON', collect)
    .option('--export <options>', 'add an export, as key=value,... or JSON', collect)
    .option('--nbd-server <options>', 'start the NBD server, as key=value,... or JSON', once)
    .option(
      '--object <options>',
      'add an object, as key=value,... or JSON; [TYPE,]help lists types or properties',
      collect,
    )
    .option('--chardev <options>', 'add a chardev, as BACKEND,key=value,...', collect)
    .option('--monitor <options>', 'speak QMP on a chardev, as [chardev=]ID[,pretty=on]', collect)
    .option('--iothreads <count>', 'the size of the shared pool of IOThreads')
    .option(
      '-T, --trace <options>',
      'trace, as [enable=]PATTERN,events=FILE,file=FILE; "help" lists the points',
      collect,
    )
    .option('--metrics <options>', 'serve Prometheus metrics, as [port=]PORT,host=HOST or path=SOCKET')
    .option('--statistics <on|off>', 'count and time requests (default: on)')
    .option('--allow-remote-backing', 'open a URI that an image names as its backing file')
    .option('--pidfile <file>', 'lock this file, and write the process id once every export serves')
    .option('--daemonize', 'go to the background once every export serves')
    .addOption(logLevelOption())
    .action((flags: StartFlags) => start({ ...flags, order }, command));
  for (const flag of ORDERED_FLAGS) command.on(`option:${flag}`, () => order.push(flag));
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
  if ([flags.blockdev, flags.export, flags.nbdServer, flags.monitor].flat().includes('help')) command.help();
  const helpFlag = flags.object?.find(asksForHelp);
  if (helpFlag !== undefined || flags.chardev?.some(asksForHelp) === true) {
    const { chardevHelp, objectHelp } = await import('./flag-help.js');
    print(helpFlag === undefined ? chardevHelp() : objectHelp(helpFlag));
    return;
  }
  if (flags.trace?.some((text) => /^(?:enable=)?(?:help|\?)$/.test(text))) {
    print(Object.keys((await import('../engine/monitoring/trace.js')).TracePoint).join('\n'));
    return;
  }
  if (flags.check) {
    print(JSON.stringify(await load(flags), hideSecrets, 2));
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

function asksForHelp(flag: string): boolean {
  return (
    !flag.startsWith('{') &&
    flag
      .replaceAll(',,', '_')
      .split(',')
      .some((word) => word === 'help' || word === '?')
  );
}

function hideSecrets(this: Record<string, unknown>, key: string, value: unknown): unknown {
  if (typeof value === 'string' && key !== 'data' && isUri(value)) return publicName(value);
  return key === 'cookie' || (key === 'data' && this['qom-type'] === 'secret') ? '(hidden)' : value;
}

async function load(flags: StartFlags): Promise<ResolvedConfig> {
  const { loadConfig } = await import('../config/load.js');
  return loadConfig(flags.config ?? {}, flags, flags.order);
}
