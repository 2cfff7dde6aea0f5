import type { Command } from 'commander';
import type { HostCheck } from './host-checks.js';
import { print } from './output.js';

export function registerDoctor(program: Command): void {
  program
    .command('doctor')
    .description('show what this host allows, and how to enable the rest; changes nothing')
    .option('--json', 'print the findings as JSON')
    .action(doctor);
}

async function doctor({ json }: { json?: boolean }): Promise<void> {
  const { checkHost } = await import('./host-checks.js');
  const checks = await checkHost();
  const ok = checks.every((check) => check.ok || !check.required);
  print(json ? JSON.stringify({ ok, checks }, null, 2) : formatReport(checks, ok));
  if (!ok) process.exitCode = 1;
}

function formatReport(checks: HostCheck[], ok: boolean): string {
  const width = Math.max(...checks.map(({ name }) => name.length));
  const row = (status: string, name: string, text: string): string =>
    `${status.padEnd(4)}  ${name.padEnd(width)}  ${text}`;
  const rows = checks.flatMap((check) => [
    row(check.ok ? 'ok' : check.required ? 'FAIL' : 'no', check.name, check.detail),
    ...(check.fix === undefined ? [] : [row('', '', `To enable: ${check.fix}`)]),
  ]);
  return [...rows, '', `This host ${ok ? 'can' : 'cannot'} serve FUSE exports.`].join('\n');
}
