import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { Driver, DriverContext, DriverDefinition } from '../../block/driver.js';
import { CorruptImageError, type ImageFile, imageFileOf } from '../../block/image-file.js';
import { raw } from '../raw.js';
import { readGpt } from './gpt.js';
import { GPT_TYPE, guessSectorBytes, readBootRecord, readMbr } from './mbr.js';
import { overlaps, type Partition, type PartitionTable, type Window } from './table.js';

const SECTOR_SIZES = [512, 4096];

type Context = DriverContext<OptionsOf<'partition'>>;

async function readTable(disk: ImageFile, sectorSizes: number[]): Promise<PartitionTable> {
  const primaries = await readBootRecord(disk, 0);
  if (primaries === undefined)
    throw new EngineError(
      'EINVAL',
      `${disk.name} has neither an MBR nor a GPT. Use the whole disk, without a partition.`,
    );
  // As in Linux, a GPT counts only behind its protective entry. Without one it is left over from an earlier use.
  if (!primaries.some(({ type }) => type === GPT_TYPE))
    return readMbr(disk, primaries, await guessSectorBytes(disk, primaries, sectorSizes));
  for (const sectorBytes of sectorSizes) {
    const table = await readGpt(disk, sectorBytes);
    if (table !== undefined) return table;
  }
  throw new CorruptImageError(
    disk,
    `neither copy of its GPT is intact, with sectors of ${sectorSizes.join(' or ')} bytes`,
  );
}

function choose(disk: ImageFile, { partitions, warning }: PartitionTable, wanted: number): Partition {
  const partition = partitions.find(({ number }) => number === wanted);
  if (partition === undefined || partition.isContainer === true) {
    const usable = partitions.filter(({ isContainer }) => isContainer !== true).map(({ number }) => number);
    const problem = partition
      ? `Partition ${wanted} of ${disk.name} only holds other partitions`
      : `${disk.name} has no partition ${wanted}`;
    const note = warning === undefined ? '' : ` ${warning}.`;
    throw new EngineError('ENXIO', `${problem}. It has ${usable.join(', ') || 'none'}.${note}`);
  }
  if (partition.size <= 0) throw new CorruptImageError(disk, `its partition ${wanted} ends before it starts`);
  if (partition.offset + partition.size > disk.size)
    throw new CorruptImageError(
      disk,
      `its partition ${wanted} reaches past the end of the disk, which may be truncated`,
    );
  return partition;
}

/** Reading such a partition is harmless, and hybrid ISO images have them. */
function requireApart(disk: ImageFile, { partitions, reserved }: PartitionTable, partition: Partition): void {
  const other = partitions.find(
    (one) => one !== partition && one.isContainer !== true && overlaps(one, partition),
  );
  if (other === undefined && !reserved.some((window) => overlaps(window, partition))) return;
  const victim = other ? `partition ${other.number}` : 'the partition table';
  throw new EngineError(
    'EINVAL',
    `Partition ${partition.number} of ${disk.name} overlaps ${victim}, which writing would damage. Open it read-only.`,
  );
}

function attach(context: Context, window: Window): Driver {
  return raw.attach(
    { ...context, options: { driver: 'raw', file: context.options.file, ...window } },
    undefined,
  );
}

/** One partition of its child, as the table describes it at the time of opening. */
export const partition: DriverDefinition<OptionsOf<'partition'>, Window> = {
  childRoles: ['file'],
  childAccess: (_role, access) => ({ ...access, read: true }),
  async open(context) {
    const { thread, options, settings, children } = context;
    const disk = imageFileOf(children.file!, thread.aio.buffers);
    const sectorBytes = options['sector-size'];
    const table = await readTable(disk, sectorBytes === undefined ? SECTOR_SIZES : [sectorBytes]);
    const found = choose(disk, table, options.partition);
    if (!settings.readOnly && !children.file!.readOnly) requireApart(disk, table, found);
    if (table.warning !== undefined) thread.log.warn({}, table.warning);
    const shared = { offset: found.offset, size: found.size };
    return { driver: attach(context, shared), shared };
  },
  attach,
};
