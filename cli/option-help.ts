import { Help } from 'commander';
import { optionReference, type OptionRow } from '../config/reference.js';

/** Every option of the schemas, laid out like commander's own help. */
export function optionHelp(): string {
  const help = new Help();
  help.prepareContext({ helpWidth: process.stdout.isTTY ? process.stdout.columns : 110 });
  const groups = optionReference();
  const term = ({ key, values }: OptionRow): string => `${key}=${values.join('|')}`;
  const width = Math.max(...groups.flatMap(({ rows }) => rows.map((row) => term(row).length)));
  const format = (row: OptionRow): string => help.formatItem(term(row), width, row.description, help);
  return groups.map(({ title, rows }) => [`${title}:`, ...rows.map(format)].join('\n')).join('\n\n');
}
