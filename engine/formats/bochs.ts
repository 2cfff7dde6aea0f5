// Bochs's growing disks: a catalog of extents, each of which starts with a bitmap of the sectors that it has.
import { EngineError } from '../../config/errors.js';
import type { OptionsOf } from '../../config/schemas/blockdev.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import { mappedDefinition, PUBLISHED_BYTES } from '../block/appended/open.js';
import type { DriverDefinition } from '../block/driver.js';
import { CorruptImageError, type ImageFile, imageFileOf } from '../block/image-file.js';
import type { MappedShared } from '../block/mapped/driver.js';
import { Kind, type MappedFormat, type Mapping } from '../block/mapped/format.js';
import { openMappedImage } from '../block/mapped/home.js';
import { TableCache } from '../block/mapped/table-cache.js';
import type { BlockNode } from '../block/node.js';
import { alignDown, alignUp } from '../block/offsets.js';

const SECTOR_BYTES = 512;
/** Numbers are little-endian. */
const Field = {
  magic: 0,
  type: 32,
  subtype: 48,
  version: 64,
  headerBytes: 68,
  entryCount: 72,
  bitmapBytes: 76,
  extentBytes: 80,
} as const;
const SIZE_FIELD_BY_VERSION = new Map([
  [0x10000, 84],
  [0x20000, 88],
]);
const ENTRY_BYTES = 4;
const NO_EXTENT = 0xffffffff;
const Limit = { entryCount: 2 * 1024 * 1024, extentBytes: 16 * 1024 * 1024 } as const;
const BITMAP_CACHE_BYTES = 4 * 1024 * 1024;

interface Header {
  size: number;
  catalogOffset: number;
  entryCount: number;
  /** With its padding. */
  bitmapBytes: number;
  extentBytes: number;
}

async function readHeader(file: ImageFile): Promise<Header> {
  const bytes = await file.read(0, SECTOR_BYTES);
  const text = (start: number, end: number): string =>
    bytes.toString('latin1', start, end).split('\0', 1)[0]!;
  if (text(Field.magic, Field.type) !== 'Bochs Virtual HD Image')
    throw new EngineError('EINVAL', `${file.name} is not a Bochs image.`);
  if (file.size < SECTOR_BYTES) throw new CorruptImageError(file, 'it is truncated inside its header');
  const kind = `${text(Field.type, Field.subtype)} ${text(Field.subtype, Field.version)}`;
  const version = bytes.readUInt32LE(Field.version);
  const sizeField = SIZE_FIELD_BY_VERSION.get(version);
  if (kind !== 'Redolog Growing' || sizeField === undefined) {
    throw new EngineError(
      'ENOTSUP',
      `${file.name} is a Bochs ${JSON.stringify(kind)} image of version ${version >>> 16}. ` +
        'Only growing images of versions 1 and 2 are supported.',
    );
  }
  const header = {
    size: alignDown(Number(bytes.readBigUInt64LE(sizeField)), SECTOR_BYTES),
    catalogOffset: bytes.readUInt32LE(Field.headerBytes),
    entryCount: bytes.readUInt32LE(Field.entryCount),
    bitmapBytes: alignUp(bytes.readUInt32LE(Field.bitmapBytes), SECTOR_BYTES),
    extentBytes: bytes.readUInt32LE(Field.extentBytes),
  };
  const problem = problemOf(header, file.size);
  if (problem !== undefined) throw new CorruptImageError(file, problem);
  return header;
}

function problemOf(header: Header, fileBytes: number): string | undefined {
  const { size, catalogOffset, entryCount, bitmapBytes, extentBytes } = header;
  if (
    extentBytes < SECTOR_BYTES ||
    extentBytes > Limit.extentBytes ||
    !Number.isInteger(Math.log2(extentBytes))
  )
    return `its extent size, ${extentBytes}, is not a power of two from 512 to 16 MiB`;
  if (bitmapBytes * 8 * SECTOR_BYTES < extentBytes) return 'its bitmaps are too small for its extents';
  if (entryCount > Limit.entryCount) return 'its catalog is larger than the limit of 8 MiB';
  if (entryCount * extentBytes < size) return 'its catalog is too small for its size';
  if (catalogOffset < SECTOR_BYTES || (catalogOffset + entryCount * ENTRY_BYTES) % 8 !== 0)
    return 'its catalog is out of place';
  return catalogOffset + entryCount * ENTRY_BYTES > fileBytes
    ? 'it is truncated inside its catalog'
    : undefined;
}

class BochsFormat implements MappedFormat {
  private readonly bitmaps: TableCache;

  constructor(
    private readonly header: Header,
    private readonly catalog: Buffer,
    node: BlockNode,
    buffers: BufferPool,
  ) {
    const sliceBytes = Math.ceil(header.extentBytes / SECTOR_BYTES / 8);
    for (let extent = 0; extent * header.extentBytes < header.size; extent++) {
      if ((this.bitmapOffsetOf(extent) ?? 0) + sliceBytes <= node.size) continue;
      const problem = `it is truncated, and lacks the data for offset ${extent * header.extentBytes}`;
      throw new CorruptImageError({ name: node.filename }, problem);
    }
    this.bitmaps = new TableCache(buffers, {
      sliceBytes,
      limitBytes: BITMAP_CACHE_BYTES,
      read: (extent, buffer) => node.read(this.bitmapOffsetOf(extent)!, buffer),
      writeBack: () => Promise.resolve(),
    });
  }

  async map(offset: number, length: number): Promise<Mapping> {
    const extent = Math.floor(offset / this.header.extentBytes);
    return (
      this.peek(offset, length) ?? this.bitmaps.use(extent, (bitmap) => this.runAt(offset, length, bitmap))
    );
  }

  peek(offset: number, length: number): Mapping | undefined {
    const { extentBytes, size } = this.header;
    if (offset >= size) return undefined;
    const extent = Math.floor(offset / extentBytes);
    if (this.bitmapOffsetOf(extent) === undefined)
      return {
        kind: Kind.absent,
        length: Math.min(length, extentBytes - (offset % extentBytes)),
        hostOffset: 0,
      };
    const bitmap = this.bitmaps.peek(extent);
    return bitmap && this.runAt(offset, length, bitmap);
  }

  close(): Promise<void> {
    this.bitmaps.close();
    return Promise.resolve();
  }

  private bitmapOffsetOf(extent: number): number | undefined {
    const { catalogOffset, bitmapBytes, extentBytes } = this.header;
    const entry = this.catalog.readUInt32LE(extent * ENTRY_BYTES);
    return entry === NO_EXTENT
      ? undefined
      : catalogOffset + this.catalog.length + entry * (bitmapBytes + extentBytes);
  }

  private runAt(offset: number, limit: number, bitmap: Buffer): Mapping {
    const { extentBytes, bitmapBytes } = this.header;
    const start = offset % extentBytes;
    const end = Math.min(extentBytes, start + limit);
    const has = (sector: number): number => (bitmap[sector >> 3]! >> (sector & 7)) & 1;
    const first = Math.floor(start / SECTOR_BYTES);
    let next = first + 1;
    while (next * SECTOR_BYTES < end && has(next) === has(first)) next++;
    const length = Math.min(end, next * SECTOR_BYTES) - start;
    if (has(first) === 0) return { kind: Kind.absent, length, hostOffset: 0 };
    const hostOffset = this.bitmapOffsetOf(Math.floor(offset / extentBytes))! + bitmapBytes + start;
    return { kind: Kind.data, length, hostOffset };
  }
}

export const bochs: DriverDefinition<OptionsOf<'bochs'>, MappedShared> = {
  ...mappedDefinition,
  childRoles: ['file'],
  childAccess: () => ({ read: true, write: false, exclusive: true }),
  describe: async (file) => ({ 'virtual-size': (await readHeader(file)).size }),
  async open(context) {
    const [node, { buffers }] = [context.children.file!, context.thread.aio];
    const file = imageFileOf(node, buffers);
    const header = await readHeader(file);
    const catalog = await file.read(header.catalogOffset, header.entryCount * ENTRY_BYTES);
    return openMappedImage(context, {
      size: header.size,
      publishedBytes: PUBLISHED_BYTES,
      layout: { granuleBytes: SECTOR_BYTES, clusterBytes: header.extentBytes, dataRole: 'file' },
      openFormat: () => Promise.resolve(new BochsFormat(header, catalog, node, buffers)),
    });
  },
};
