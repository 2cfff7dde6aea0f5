import { metricNames, metrics } from '../metrics.js';
import {
  formatConditions,
  formatContender,
  formatGoal,
  formatNumber,
  formatOutcome,
  formatSpread,
} from './format.js';
import type { Report, WorkloadResult } from './results.js';

/** Markdown whose columns also line up in a terminal. */
export function renderTable(report: Report): string {
  const blocks = [
    ...(report.interrupted ? ['The run was interrupted. Only complete workloads are shown.'] : []),
    list(formatConditions(report)),
    ...report.workloads.flatMap(workloadBlocks),
    ...targetBlocks(report.workloads),
  ];
  return `${blocks.filter((block) => block !== '').join('\n\n')}\n`;
}

function workloadBlocks({ suite, name, title, peer, contenders }: WorkloadResult): string[] {
  const columns = metricNames.filter((metric) => contenders.some(({ figures }) => metric in figures));
  const header = ['Contender', ...columns.map((metric) => metrics[metric].title)];
  if (peer !== undefined) header.push(`vs ${peer}`);
  if (columns.length === 0) header.push('Result');
  const rows = contenders.map((contender) => {
    const { status, figures, ratioToPeer } = contender;
    if (status !== 'measured') return [contender.name, status];
    const cells = columns.map((metric) => (figures[metric] ? formatSpread(figures[metric]) : ''));
    return [
      formatContender(contender),
      ...cells,
      ratioToPeer === undefined ? '' : `${formatNumber(ratioToPeer)}×`,
    ];
  });
  const notes = contenders.flatMap((contender) => {
    if (contender.status !== 'measured')
      return `${contender.name} ${contender.status}: ${contender.reason ?? ''}`;
    return contender.variants.flatMap(({ label, problem }) =>
      problem ? `${contender.name} (${label}) ${problem.status}: ${problem.reason}` : [],
    );
  });
  return [`### ${escapeText(`${title} (${suite}, ${name})`)}`, table(header, rows), list(notes)];
}

function targetBlocks(workloads: WorkloadResult[]): string[] {
  const rows = workloads.flatMap(({ suite, title, targets }) =>
    targets.map((target) => [
      `${suite}: ${title}`,
      target.contender,
      formatGoal(target),
      formatOutcome(target),
      target.verdict,
    ]),
  );
  return rows.length === 0
    ? []
    : ['### Targets', table(['Workload', 'Contender', 'Target', 'Measured', 'Verdict'], rows)];
}

function table(header: string[], rows: string[][]): string {
  const cells = [header, ...rows].map((row) => header.map((_, column) => escapeText(row[column] ?? '')));
  const widths = header.map((_, column) => Math.max(3, ...cells.map((row) => row[column]!.length)));
  cells.splice(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  );
  return cells
    .map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column]!)).join(' | ')} |`)
    .join('\n');
}

function list(items: string[]): string {
  return items.map((item) => `- ${escapeText(item)}`).join('\n');
}

/** Reasons quote paths and other programs' output, which must not become markup or terminal commands. */
function escapeText(text: string): string {
  return text.replace(/[\s\p{Cc}]+/gu, ' ').replace(/[\\|`*[\]&]|<(?! )/g, '\\$&');
}
