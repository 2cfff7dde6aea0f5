import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { EngineError } from '../../../config/errors.js';
import type { Rules } from './rules.js';

const MAX_FILE_BYTES = 64 * 1024;

/** Each gives undefined for text that is no such value. */
type Reader = (text: string) => unknown;

const oneOf =
  (...words: string[]): Reader =>
  (text) =>
    words.find((word) => word === text);
const word: Reader = (text) => text;
const count: Reader = (text) => (/^\d{1,9}$/.test(text) ? Number(text) : undefined);
const sector: Reader = (text) => (/^(?:-1|\d{1,13})$/.test(text) ? Number(text) : undefined);
const flag: Reader = (text) =>
  /^(?:on|yes|true|y)$/.test(text) || (/^(?:off|no|false|n)$/.test(text) ? false : undefined);
const iotype = oneOf('read', 'write', 'write-zeroes', 'discard', 'flush', 'block-status');

const SECTIONS: Record<keyof Rules, { keys: Map<string, Reader>; required: string[] }> = {
  'inject-error': {
    keys: new Map(
      Object.entries({
        event: word,
        state: count,
        iotype,
        errno: count,
        sector,
        once: flag,
        immediately: flag,
      }),
    ),
    required: ['event'],
  },
  'set-state': {
    keys: new Map(Object.entries({ event: word, state: count, new_state: count })),
    required: ['event', 'new_state'],
  },
};

export async function readRuleFile(path: string): Promise<Rules> {
  try {
    // Without O_NONBLOCK, opening a FIFO would wait for a writer.
    const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
    try {
      const stats = await file.stat();
      if (!stats.isFile() || stats.size > MAX_FILE_BYTES) {
        throw new EngineError('EINVAL', 'it must be a regular file of at most 64 KiB.');
      }
      return parseRules(await file.readFile('utf8'));
    } finally {
      await file.close();
    }
  } catch (error) {
    throw EngineError.from(error, `cannot use ${path}`);
  }
}

/** Reads `[inject-error]` and `[set-state]` sections of `key = "value"` lines. */
export function parseRules(text: string): Rules {
  const sections: { kind: keyof Rules; values: Record<string, unknown>; line: number }[] = [];
  for (const [index, content] of text
    .split('\n')
    .map((line) => line.trim())
    .entries()) {
    if (content === '' || content.startsWith('#')) continue;
    const line = index + 1;
    const kind = /^\[(inject-error|set-state)(?: "[^"]*")?\]$/.exec(content)?.[1] as keyof Rules | undefined;
    const [, key, value] = /^([\w-]+)\s*=\s*"([^"]*)"$/.exec(content) ?? [];
    const section = sections.at(-1);
    if (kind !== undefined) {
      sections.push({ kind, values: {}, line });
    } else if (key === undefined || section === undefined) {
      throw invalid(line, 'expected [inject-error], [set-state], or key = "value" under one of them');
    } else {
      const read = SECTIONS[section.kind].keys.get(key);
      if (read === undefined) throw invalid(line, `[${section.kind}] has no key "${key}"`);
      section.values[key] = read(value!);
      if (section.values[key] === undefined) throw invalid(line, `"${key}" cannot have this value`);
    }
  }
  const rules: Rules = { 'inject-error': [], 'set-state': [] };
  for (const { kind, values, line } of sections) {
    const missing = SECTIONS[kind].required.find((key) => !(key in values));
    if (missing !== undefined) throw invalid(line, `[${kind}] needs "${missing}"`);
    rules[kind].push(values as never);
  }
  return rules;
}

function invalid(line: number, problem: string): EngineError {
  return new EngineError('EINVAL', `line ${line}: ${problem}.`);
}
