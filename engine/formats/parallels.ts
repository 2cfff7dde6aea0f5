// Parallels' expandable disks: one table of clusters, whose size may be any number of sectors.
import { EngineError } from '../../config/errors.js';
import { dataAt } from '../block/appended/layout.js';
import { isWritable, mappedDefinition, openAppendedImage } from '../block/appended/open.js';
import type { AppendedSpec } from '../block/appended/spec.js';
import { checkAppended } from '../block/appended/survey.js';
import type { DriverDefinition } from '../block/driver.js';
import { CorruptImageError, type ImageFile, imageFileOf } from '../block/image-file.js';
import type { MappedShared } from '../block/mapped/driver.js';
import { alignUp } from '../block/offsets.js';
import { writeBlankFile } from './blank-file.js';
import type { FormatTools } from './catalog.js';
import {
  getU64LE,
  putU64LE,
  readSignedHeader,
  requireRules,
  SECTOR_BYTES,
  TWO_TO_32,
} from './header-fields.js';

/** Entries count sectors under the old signature, and clusters under the new. */
const Magic = { old: 'WithoutFreeSpace', new: 'WithouFreSpacExt' } as const;
const VERSION = 2;
const HEADER_BYTES = 64;
const Field = {
  version: 16,
  heads: 20,
  cylinders: 24,
  clusterSectors: 28,
  entryCount: 32,
  sectors: 36,
  inUse: 44,
  dataSector: 48,
  extensionSector: 56,
} as const;
const IN_USE = 0x746f6e59;
const ENTRY_BYTES = 4;
const MAX_CLUSTER_BYTES = 64 * 1024 * 1024;
const MAX_NEW_ENTRIES = 2 ** 28;
const Geometry = { heads: 16, sectorsPerTrack: 32 } as const;

interface Header {
  size: number;
  clusterBytes: number;
  unitBytes: number;
  entryCount: number;
  dataOffset: number;
  inUse: boolean;
  hasExtension: boolean;
}

export interface ParallelsCreateOptions {
  size: number;
  clusterBytes?: number;
}

async function readHeader(file: ImageFile): Promise<Header> {
  const bytes = await readSignedHeader(file, 'parallels', HEADER_BYTES, Object.values(Magic));
  const version = bytes.readUInt32LE(Field.version);
  if (version !== VERSION)
    throw new EngineError(
      'ENOTSUP',
      `${file.name} is a version ${version} parallels image. Only version 2 is known.`,
    );
  const isOld = bytes.toString('latin1', 0, Magic.old.length) === Magic.old;
  const clusterBytes = bytes.readUInt32LE(Field.clusterSectors) * SECTOR_BYTES;
  if (clusterBytes === 0 || clusterBytes > MAX_CLUSTER_BYTES)
    throw new CorruptImageError(file, 'its cluster size is not between 512 and 64M');
  const entryCount = bytes.readUInt32LE(Field.entryCount);
  const tableEnd = alignUp(HEADER_BYTES + entryCount * ENTRY_BYTES, SECTOR_BYTES);
  return {
    size: (isOld ? bytes.readUInt32LE(Field.sectors) : getU64LE(bytes, Field.sectors)) * SECTOR_BYTES,
    clusterBytes,
    unitBytes: isOld ? SECTOR_BYTES : clusterBytes,
    entryCount,
    dataOffset: Math.max(tableEnd, bytes.readUInt32LE(Field.dataSector) * SECTOR_BYTES),
    inUse: bytes.readUInt32LE(Field.inUse) === IN_USE,
    hasExtension: getU64LE(bytes, Field.extensionSector) !== 0,
  };
}

function specOf(file: ImageFile, header: Header): AppendedSpec {
  const { size, clusterBytes, unitBytes, entryCount, dataOffset } = header;
  const gridStart = unitBytes === clusterBytes ? 0 : dataOffset;
  return {
    size,
    blockBytes: clusterBytes,
    regions: [
      { name: 'the header', offset: 0, length: HEADER_BYTES },
      // An extension's clusters may be anywhere, so nothing can be called a leak.
      { name: 'the start of the free room', offset: header.hasExtension ? file.size : dataOffset, length: 0 },
    ],
    table: {
      entryBytes: ENTRY_BYTES,
      entryCount,
      root: HEADER_BYTES,
      decode: (slice, at) => dataAt(slice.readUInt32LE(at) * unitBytes),
    },
    append: {
      encode(slice, at, hostOffset) {
        slice.writeUInt32LE(hostOffset / unitBytes, at);
      },
      align: (offset) => gridStart + alignUp(offset - gridStart, clusterBytes),
      limitBytes: Math.min(Number.MAX_SAFE_INTEGER, TWO_TO_32 * unitBytes),
      begin: () => markClosed(file, header),
    },
  };
}

/** The mark of a writer that crashed, for a table that has been checked since. Our own crashes need no repair. */
async function markClosed(file: ImageFile, { inUse }: Header): Promise<void> {
  if (!inUse) return;
  await file.write(Field.inUse, Buffer.alloc(4));
  await file.flush();
}

export const parallels: DriverDefinition<unknown, MappedShared> = {
  ...mappedDefinition,
  childRoles: ['file', 'backing'],
  async describe(file) {
    const { size, clusterBytes, inUse } = await readHeader(file);
    return { 'virtual-size': size, 'cluster-size': clusterBytes, 'dirty-flag': inUse };
  },
  async open(context) {
    const file = imageFileOf(context.children.file!, context.thread.aio.buffers);
    const header = await readHeader(file);
    if (header.hasExtension && isWritable(context)) {
      const problem = 'has a format extension, such as dirty bitmaps, that a write would leave stale';
      throw new EngineError('ENOTSUP', `${file.name} ${problem}. Open it read-only, or convert it.`);
    }
    return openAppendedImage(context, specOf(file, header));
  },
};

function plan({
  size,
  clusterBytes = 1024 * 1024,
}: ParallelsCreateOptions): [clusterBytes: number, count: number] {
  const entryCount = Math.ceil(size / clusterBytes);
  requireRules([
    [
      clusterBytes > 0 && clusterBytes % SECTOR_BYTES === 0 && clusterBytes <= MAX_CLUSTER_BYTES,
      "A parallels image's cluster size must be a multiple of 512, up to 64M.",
    ],
    [entryCount <= MAX_NEW_ENTRIES, `A parallels image of ${size} bytes needs a larger cluster_size.`],
  ]);
  return [clusterBytes, entryCount];
}

export const parallelsTools: FormatTools<ParallelsCreateOptions> = {
  validate: plan,
  create({ file }, options, buffers) {
    const [clusterBytes, entryCount] = plan(options);
    const sectors = Math.ceil(options.size / SECTOR_BYTES);
    const cylinders = Math.floor(sectors / Geometry.heads / Geometry.sectorsPerTrack);
    const dataOffset = alignUp(HEADER_BYTES + entryCount * ENTRY_BYTES, clusterBytes);
    const head = Buffer.alloc(HEADER_BYTES);
    head.write(Magic.new, 'latin1');
    head.writeUInt32LE(VERSION, Field.version);
    head.writeUInt32LE(Geometry.heads, Field.heads);
    head.writeUInt32LE(Math.min(cylinders, TWO_TO_32 - 1), Field.cylinders);
    head.writeUInt32LE(clusterBytes / SECTOR_BYTES, Field.clusterSectors);
    head.writeUInt32LE(entryCount, Field.entryCount);
    putU64LE(head, Field.sectors, sectors);
    head.writeUInt32LE(dataOffset / SECTOR_BYTES, Field.dataSector);
    return writeBlankFile(file!, head, dataOffset, buffers);
  },
  async check(file, repair) {
    const header = await readHeader(file);
    const report = await checkAppended(file, specOf(file, header), repair);
    if (repair !== undefined && report.corruptions === 0) await markClosed(file, header);
    return report;
  },
};
