// Linux's compressed loop images: a shell preamble, a table of offsets, and blocks compressed with zlib.
import { EngineError } from '../../config/errors.js';
import type { OptionsOf } from '../../config/schemas/blockdev.js';
import { mappedDefinition, PUBLISHED_BYTES } from '../block/appended/open.js';
import type { DriverDefinition } from '../block/driver.js';
import { CorruptImageError, type ImageFile, imageFileOf, readU64BE } from '../block/image-file.js';
import type { MappedShared } from '../block/mapped/driver.js';
import { Kind, type Mapping } from '../block/mapped/format.js';
import { openMappedImage } from '../block/mapped/home.js';

const Field = { blockBytes: 128, blockCount: 132, table: 136 } as const;
const OFFSET_BYTES = 8;
const SECTOR_BYTES = 512;
const Limit = { blockBytes: 4 * 1024 * 1024, tableBytes: 32 * 1024 * 1024 } as const;

interface Header {
  blockBytes: number;
  blockCount: number;
  /** It has one more offset than there are blocks. */
  tableBytes: number;
}

async function readHeader(file: ImageFile): Promise<Header> {
  const bytes = await file.read(0, Field.table);
  if (bytes.toString('latin1', 0, 2) !== '#!')
    throw new EngineError('EINVAL', `${file.name} is not a cloop image.`);
  const [blockBytes, blockCount] = [
    bytes.readUInt32BE(Field.blockBytes),
    bytes.readUInt32BE(Field.blockCount),
  ];
  const tableBytes = (blockCount + 1) * OFFSET_BYTES;
  if (Field.table + tableBytes > file.size)
    throw new CorruptImageError(file, 'it is truncated inside its table');
  if (blockBytes === 0 || blockBytes % SECTOR_BYTES !== 0 || blockBytes > Limit.blockBytes)
    throw new CorruptImageError(file, `its block size, ${blockBytes}, is not a multiple of 512 up to 4 MiB`);
  if (tableBytes > Limit.tableBytes)
    throw new CorruptImageError(file, 'its table is larger than the limit of 32 MiB');
  return { blockBytes, blockCount, tableBytes };
}

async function readTable(file: ImageFile, { blockBytes, blockCount, tableBytes }: Header): Promise<Buffer> {
  const table = await file.read(Field.table, tableBytes);
  for (let block = 0; block < blockCount; block++) {
    const [start, end] = [offsetOf(table, block), offsetOf(table, block + 1)];
    if (start < Field.table + tableBytes || end <= start || end - start > 2 * blockBytes)
      throw new CorruptImageError(file, `its table entry for block ${block} is not valid`);
    if (end > file.size)
      throw new CorruptImageError(
        file,
        `it is truncated, and lacks the data for offset ${block * blockBytes}`,
      );
  }
  return table;
}

function offsetOf(table: Buffer, block: number): number {
  return readU64BE(table, block * OFFSET_BYTES);
}

export const cloop: DriverDefinition<OptionsOf<'cloop'>, MappedShared> = {
  ...mappedDefinition,
  childRoles: ['file'],
  childAccess: () => ({ read: true, write: false, exclusive: true }),
  async describe(file) {
    const { blockBytes, blockCount } = await readHeader(file);
    return { 'virtual-size': blockBytes * blockCount };
  },
  async open(context) {
    const file = imageFileOf(context.children.file!, context.thread.aio.buffers);
    const header = await readHeader(file);
    const { blockBytes, blockCount } = header;
    const table = await readTable(file, header);
    const peek = (offset: number, length: number): Mapping | undefined => {
      const block = Math.floor(offset / blockBytes);
      if (block >= blockCount) return undefined;
      const hostOffset = offsetOf(table, block);
      const storedBytes = offsetOf(table, block + 1) - hostOffset;
      return {
        kind: Kind.compressed,
        length: Math.min(length, (block + 1) * blockBytes - offset),
        hostOffset,
        storedBytes,
      };
    };
    const map = (offset: number, length: number): Promise<Mapping> => Promise.resolve(peek(offset, length)!);
    return openMappedImage(context, {
      size: blockBytes * blockCount,
      publishedBytes: PUBLISHED_BYTES,
      layout: { granuleBytes: blockBytes, clusterBytes: blockBytes, dataRole: 'file', codec: 'zlib' },
      openFormat: () => Promise.resolve({ map, peek, close: () => Promise.resolve() }),
    });
  },
};
