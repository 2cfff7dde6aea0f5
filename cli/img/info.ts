import { isFolderImage } from '../../actors/images/folder.js';
import { followLink, type Lineage, locateLink, TOP, withDetected } from '../../actors/images/naming.js';
import { tasksOf } from '../../actors/images/tasks.js';
import type { ImageDescription, SnapshotInfo } from '../../engine/block/image-format.js';
import { alignUp } from '../../engine/block/offsets.js';
import { print, printable } from '../output.js';
import { type ReadFlags, readOptions, SECTOR_BYTES, Session } from './session.js';

interface InfoFlags extends ReadFlags {
  backingChain?: boolean;
}

interface ImageInfo extends ImageDescription {
  filename: string;
  format: string;
  'actual-size': number;
  'full-backing-filename'?: string;
}

export async function info(path: string, flags: InfoFlags): Promise<void> {
  const chain = await Session.run(flags, async (session) => {
    const { filename, format } = await session.locate(path, flags);
    if (!(await isFolderImage(filename, format))) return describeChain(session, filename, format, TOP, flags);
    const { size } = await session.openDisk(filename, format, readOptions(flags));
    return [{ filename, format: 'vvfat', 'virtual-size': size, 'actual-size': 0, 'dirty-flag': false }];
  });
  if (flags.output === 'json') print(JSON.stringify(flags.backingChain ? chain : chain[0], undefined, 4));
  else print(chain.map((image) => linesFor(image).map(oneLine).join('\n')).join('\n\n'));
}

/** Reads only headers, so it can describe an image whose other files are missing. */
async function describeChain(
  session: Session,
  filename: string,
  named: string | undefined,
  lineage: Lineage,
  flags: InfoFlags,
): Promise<ImageInfo[]> {
  const { file, format } = await session.openAlone(filename, named, readOptions(flags));
  const tasks = tasksOf(file);
  const image: ImageInfo = { filename, format, ...(await tasks.call('describe', format, file.spec.id)) };
  if (format === 'raw') image['virtual-size'] = alignUp(image['virtual-size'], SECTOR_BYTES);
  const link = (await tasks.call('links', format, file.spec.id)).find(({ role }) => role === 'backing');
  if (link !== undefined) image['full-backing-filename'] = (await locateLink(filename, link)) ?? link.name;
  if (link === undefined || !flags.backingChain) return [image];
  const next = await followLink(
    filename,
    link,
    named === undefined ? withDetected(lineage, filename, format) : lineage,
    session.nodes,
  );
  return [image, ...(await describeChain(session, next.path, link.format, next.lineage, flags))];
}

/** A name inside an image must not be able to pass for a line of the report. */
function oneLine(line: string): string {
  return printable(line).replaceAll('\n', '\\x0a');
}

function linesFor(image: ImageInfo): string[] {
  const { 'backing-filename': backing, 'full-backing-filename': backingPath, snapshots } = image;
  const specific = image['format-specific']?.data;
  const line = (label: string, value: string | number | undefined): string[] =>
    value === undefined ? [] : [`${label}: ${value}`];
  return [
    `image: ${image.filename}`,
    `file format: ${image.format}`,
    `virtual size: ${humanSize(image['virtual-size'])} (${image['virtual-size']} bytes)`,
    `disk size: ${humanSize(image['actual-size'])}`,
    ...line('encrypted', image.encrypted ? 'yes' : undefined),
    ...line('cluster_size', image['cluster-size']),
    ...line('cleanly shut down', image['dirty-flag'] ? 'no' : undefined),
    ...line('backing file', backingPath === backing ? backing : `${backing!} (actual path: ${backingPath!})`),
    ...line('backing file format', image['backing-filename-format']),
    ...(snapshots ? ['Snapshot list:', ...snapshotTable(snapshots)] : []),
    ...(specific ? ['Format specific information:', ...outline(specific, '    ')] : []),
  ];
}

function outline(tree: object, indent: string): string[] {
  return Object.entries(tree).flatMap(([key, value]: [string, unknown]) => {
    const label = `${indent}${Array.isArray(tree) ? `[${key}]` : key.replaceAll('-', ' ')}:`;
    return value instanceof Object
      ? [label, ...outline(value, `${indent}    `)]
      : `${label} ${String(value)}`;
  });
}

function snapshotTable(snapshots: SnapshotInfo[]): string[] {
  const pad = (value: number, width = 2): string => String(Math.floor(value)).padStart(width, '0');
  const rows = snapshots.map((snapshot) => {
    const date = new Date(snapshot['date-sec'] * 1000);
    const local = new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString();
    const seconds = snapshot['vm-clock-sec'];
    const clock = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map((part) => pad(part)).join(':');
    return [
      snapshot.id.padEnd(9),
      snapshot.name.padEnd(16),
      humanSize(snapshot['vm-state-size']).padStart(8),
      `${local.slice(0, 10)} ${local.slice(11, 19)}`,
      `${clock}.${pad(snapshot['vm-clock-nsec'] / 1e6, 3)}`,
      String(snapshot.icount ?? '').padStart(10),
    ].join(' ');
  });
  return ['ID        TAG               VM SIZE                DATE     VM CLOCK     ICOUNT', ...rows];
}

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];

/** Three significant digits, in the largest unit that keeps the number under 1000. */
function humanSize(bytes: number): string {
  let power = 0;
  while (power < UNITS.length - 1 && bytes >= 1000 * 1024 ** power) power++;
  return `${Number((bytes / 1024 ** power).toPrecision(3))} ${UNITS[power]!}`;
}
