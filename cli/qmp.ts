import type { Command } from 'commander';
import { print, printed } from './output.js';
import type { MonitorFlags } from './qmp-client.js';

/** The flags that say which daemon to talk to. `findMonitor` reads them. */
export function addMonitorOptions(command: Command): Command {
  return command
    .option('-s, --socket <address>', "the monitor's socket file, or tcp:HOST:PORT (default: qmp.sock)")
    .option('--config <file>', 'take the socket from this configuration');
}

export function registerQmp(program: Command): void {
  const command = program
    .command('qmp')
    .description('send one command to a running daemon, and print the result as JSON')
    .argument('<command>', 'a QMP command; query-commands lists them')
    .argument('[arguments...]', 'key=value words, with dots for nesting, or one JSON object');
  addMonitorOptions(command).action(send);
}

async function send(name: string, words: string[], flags: MonitorFlags): Promise<void> {
  const [{ findMonitor, QmpClient }, { readArguments }] = await Promise.all([
    import('./qmp-client.js'),
    import('./qmp-arguments.js'),
  ]);
  const args = readArguments(name, words);
  const client = await QmpClient.connect(await findMonitor(flags));
  try {
    const { formatJson } = await import('../actors/monitor/json.js');
    print(formatJson(await client.execute(name, args), true).replace(/([[{])\n *([\]}])/g, '$1$2'));
    await printed();
  } finally {
    client.close();
  }
}
