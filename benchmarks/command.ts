import { access, constants as fileConstants, mkdir, writeFile } from 'node:fs/promises';
import { constants } from 'node:os';
import { join } from 'node:path';
import { EngineError } from '../config/errors.js';
import type { Settings } from './model.js';
import type { Report } from './report/results.js';
import { renderTable } from './report/table.js';
import { runBenchmarks } from './runner.js';
import { type Contest, type Selection, selectContests } from './selection.js';
import { suites } from './suites/index.js';

const stopSignals = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

export interface BenchRequest {
  selection: Selection;
  settings: Settings;
  scratchFolder: string;
  outputFolder: string;
  listOnly: boolean;
}

/** Runs `engine bench` and gives its exit status. A missed target is a result, and a failed contender an error. */
export async function bench(request: BenchRequest): Promise<number> {
  const contests = selectContests(suites, request.selection);
  if (request.listOnly) {
    process.stdout.write(contests.map(describeContest).join(''));
    return 0;
  }
  await prepareFolder(request.scratchFolder, '--scratch');
  // A folder that cannot be written should fail now, and not after minutes of measuring.
  await prepareFolder(request.outputFolder, '--output');
  const controller = new AbortController();
  let signalStatus: number | undefined;
  const interrupt = (signal: NodeJS.Signals): void => {
    signalStatus = 128 + constants.signals[signal];
    controller.abort();
  };
  for (const signal of stopSignals) process.on(signal, interrupt);
  // A closed pipe or terminal would otherwise end the process before it has cleaned up.
  process.stderr.on('error', () => {
    interrupt('SIGPIPE');
  });
  try {
    const report = await runBenchmarks(contests, request.settings, request.scratchFolder, controller.signal);
    if (report.workloads.length > 0) await publish(report, request.outputFolder);
    const statuses = report.workloads.flatMap(({ contenders }) => contenders.map(({ status }) => status));
    return signalStatus ?? (statuses.includes('failed') || !statuses.includes('measured') ? 1 : 0);
  } finally {
    for (const signal of stopSignals) process.off(signal, interrupt);
  }
}

async function prepareFolder(folder: string, flag: string): Promise<void> {
  try {
    await mkdir(folder, { recursive: true });
    await access(folder, fileConstants.W_OK);
  } catch (error) {
    const { code, message } = EngineError.from(error, `Cannot write to ${folder}`);
    throw new EngineError(code, `${message}. Choose another folder with ${flag}.`, { cause: error });
  }
}

function describeContest({ suite, workload, contenders }: Contest): string {
  const names = contenders.map(({ name }) => name).join(', ');
  return `${suite.name}  ${workload.name.padEnd(15)} ${workload.title.padEnd(45)} ${names}\n`;
}

async function publish(report: Report, outputFolder: string): Promise<void> {
  const table = renderTable(report);
  await writeFile(join(outputFolder, 'results.md'), table);
  await writeFile(join(outputFolder, 'results.json'), `${JSON.stringify(report, null, 2)}\n`);
  // Loaded last, so that its large heap is not collected in the middle of a measurement.
  const { renderChart } = await import('./report/chart.js');
  await writeFile(join(outputFolder, 'results.svg'), renderChart(report));
  process.stdout.write(table);
  process.stderr.write(`Wrote results.md, results.json and results.svg to ${outputFolder}\n`);
}
