import { locationOf } from '../../actors/images/chain.js';
import { tasksOf } from '../../actors/images/tasks.js';
import type { Node } from '../../actors/node.js';
import { EngineError, hasCode } from '../../config/errors.js';
import type { Extent } from '../../engine/block/driver.js';
import { printable } from '../output.js';
import { type ReadFlags, readOptions, Session } from './session.js';

const COLUMN_WIDTH = 16;
const BATCH_LENGTH = 64 * 1024;

interface MapFlags extends ReadFlags {
  startOffset?: number;
  maxLength?: number;
}

/** The keys are those of qemu-img's JSON, in its order. */
interface MapEntry {
  start: number;
  length: number;
  depth: number;
  present: boolean;
  zero: boolean;
  data: boolean;
  offset?: number;
  /** Only in the table. */
  filename?: string | undefined;
}

export async function map(path: string, flags: MapFlags): Promise<void> {
  await Session.run(flags, async (session) => {
    const node = await session.openArgument(path, flags, readOptions(flags));
    const layers = [node];
    for (const layer of layers)
      if (layer.children.has('backing')) layers.push(layer.children.get('backing')!);
    const start = flags.startOffset ?? 0;
    const entries = entriesOf(layers, start, Math.min(node.size, start + (flags.maxLength ?? Infinity)));
    await printAll(flags.output === 'json' ? asJson(entries) : asTable(entries, layers));
  });
}

/** Neighbours that continue one another are joined. An empty range has one empty entry. */
async function* entriesOf(layers: Node[], start: number, end: number): AsyncGenerator<MapEntry> {
  const top = layers[0]!;
  let last: MapEntry = { start, length: 0, depth: 0, present: false, zero: false, data: false };
  for (let offset = start; offset < end;) {
    for (const extent of await tasksOf(top).call('extents', top.spec.id, offset, end)) {
      const entry = toEntry(extent, offset, layers);
      offset += entry.length;
      if (continues(last, entry)) {
        last.length += entry.length;
        continue;
      }
      if (last.length > 0) yield last;
      last = entry;
    }
  }
  yield last;
}

function toEntry(extent: Extent, start: number, layers: Node[]): MapEntry {
  const { length, depth = 0, absent = false, zero, data } = extent;
  const offset = !absent && layers[depth]?.spec.options.driver === 'raw' ? start : extent.hostOffset;
  return {
    start,
    length,
    depth,
    present: !absent,
    zero,
    data,
    ...(offset !== undefined && { offset }),
    filename: extent.hostFilename,
  };
}

function continues(last: MapEntry, next: MapEntry): boolean {
  return (
    (['depth', 'present', 'zero', 'data', 'filename'] as const).every((key) => last[key] === next[key]) &&
    next.offset === (last.offset === undefined ? undefined : last.offset + last.length)
  );
}

async function* asJson(entries: AsyncIterable<MapEntry>): AsyncGenerator<string> {
  let separator = '[';
  for await (const entry of entries) {
    const fields = Object.entries(entry)
      .filter(([key]) => key !== 'filename')
      .map(([key, value]) => `"${key}": ${String(value)}`);
    yield `${separator}{ ${fields.join(', ')}}`;
    separator = ',\n';
  }
  yield ']\n';
}

async function* asTable(entries: AsyncIterable<MapEntry>, layers: Node[]): AsyncGenerator<string> {
  const row = (cells: string[], last: string): string =>
    `${cells.map((cell) => cell.padEnd(COLUMN_WIDTH)).join('')}${last}\n`;
  const hex = (value: number): string => (value === 0 ? '0' : `0x${value.toString(16)}`);
  yield row(['Offset', 'Length', 'Mapped to'], 'File');
  for await (const { start, length, depth, zero, data, offset, filename } of entries) {
    if (!data || zero) continue;
    if (offset === undefined) {
      throw new EngineError(
        'ENOTSUP',
        'The image has compressed clusters, which only --output=json can list.',
      );
    }
    const layer = layers[depth]!;
    yield row(
      [start, length, offset].map(hex),
      printable(filename ?? locationOf(layer.children.get('data-file') ?? layer) ?? layer.label),
    );
  }
}

/** Keeps pace with the reader, and stops quietly if that goes away. */
async function printAll(pieces: AsyncIterable<string>): Promise<void> {
  process.stdout.on('error', () => undefined);
  let batch = '';
  const send = async (): Promise<boolean> => {
    const error = await new Promise((resolve) => process.stdout.write(batch, resolve));
    batch = '';
    if (error && !hasCode(error, 'EPIPE')) throw EngineError.from(error, 'Cannot write the output');
    return !error;
  };
  try {
    for await (const piece of pieces) {
      batch += piece;
      if (batch.length >= BATCH_LENGTH && !(await send())) return;
    }
  } finally {
    if (batch !== '') await send();
  }
}
