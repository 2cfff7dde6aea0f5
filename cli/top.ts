import { setTimeout } from 'node:timers/promises';
import { type Command, InvalidArgumentError } from 'commander';
import type { IoReport } from '../config/schemas/commands/monitoring.js';
import { print, printed } from './output.js';
import type { MonitorFlags } from './qmp-client.js';
import { addMonitorOptions } from './qmp.js';

interface TopFlags extends MonitorFlags {
  interval: number;
  count?: number;
  json?: boolean;
}

const CLEAR_SCREEN = '\x1b[H\x1b[J';

export function registerTop(program: Command): void {
  const command = program
    .command('top')
    .description("show a running daemon's requests, throughput and latency, by export and IOThread")
    .option('-d, --interval <seconds>', 'the time between updates', parseInterval, 1)
    .option('-n, --count <updates>', 'stop after this many updates', parseCount)
    .option('--json', 'print each update as one line of JSON');
  addMonitorOptions(command).action(top);
}

function parseInterval(text: string): number {
  if (Number(text) >= 0.1 && Number(text) <= 3600) return Number(text);
  throw new InvalidArgumentError('Give a number from 0.1 to 3600.');
}

function parseCount(text: string): number {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number, at least 1.');
}

async function top(flags: TopFlags): Promise<void> {
  const [{ findMonitor, QmpClient }, { formatRates, ratesBetween }] = await Promise.all([
    import('./qmp-client.js'),
    import('./top-view.js'),
  ]);
  const address = await findMonitor(flags);
  // A monitor serves one client at a time, so it is left free between samples.
  const sample = async (): Promise<IoReport> => {
    const client = await QmpClient.connect(address);
    try {
      return (await client.execute('x-query-io-stats')) as IoReport;
    } finally {
      client.close();
    }
  };
  const { stdout } = process;
  let hasReader = true;
  stdout.on('error', () => (hasReader = false));
  let before = await sample();
  for (let update = 0; update < (flags.count ?? Infinity) && (hasReader as boolean); update++) {
    await setTimeout(flags.interval * 1000);
    const after = await sample();
    const rates = ratesBetween(before, after);
    before = after;
    if (flags.json) print(JSON.stringify(rates));
    else if (stdout.isTTY) print(CLEAR_SCREEN + fit(formatRates(rates), stdout).join('\n'));
    else print([...formatRates(rates), ''].join('\n'));
    await printed();
  }
}

/** A terminal may report a size of 0. */
function fit(lines: string[], { rows, columns }: NodeJS.WriteStream): string[] {
  const room = rows > 2 ? rows - 1 : Infinity;
  const shown =
    lines.length > room ? [...lines.slice(0, room - 1), `(${lines.length - room + 1} more lines)`] : lines;
  return shown.map((line) => line.slice(0, columns || undefined));
}
