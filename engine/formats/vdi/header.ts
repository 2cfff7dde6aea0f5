import { EngineError } from '../../../config/errors.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { alignUp } from '../../block/offsets.js';
import { NULL_GUID, readGuid } from '../guid.js';

export const SECTOR_BYTES = 512;
export const HEADER_BYTES = 512;
export const MAGIC = 0xbeda107f;
export const ENTRY_BYTES = 4;
/** As in QEMU. */
export const MAX_BLOCK_COUNT = 2 ** 29 - 128;
const MAX_BLOCK_BYTES = 32 * 1024 * 1024;

/** All are little-endian. */
export const Field = {
  magic: 64,
  minorVersion: 68,
  majorVersion: 70,
  headerBytes: 72,
  type: 76,
  tableOffset: 340,
  dataOffset: 344,
  sectorBytes: 360,
  size: 368,
  blockBytes: 376,
  extraBytes: 380,
  blockCount: 384,
  allocatedCount: 388,
  uuid: 392,
  modificationUuid: 408,
  parentUuid: 424,
  parentModificationUuid: 440,
  end: 456,
} as const;

export const ImageType = { dynamic: 1, static: 2, undo: 3, differencing: 4 } as const;

/** Any other entry is the number of a slot in the data area. */
export const Entry = { absent: 0xffffffff, zero: 0xfffffffe } as const;

export interface Header {
  size: number;
  tableOffset: number;
  dataOffset: number;
  blockBytes: number;
  /** A slot holds this many bytes of the application's own, and then a block. */
  extraBytes: number;
  slotBytes: number;
  blockCount: number;
  /** The number of the next slot to use. */
  allocatedCount: number;
  uuid: string;
  modificationUuid: string;
  parent: { uuid: string; modificationUuid: string } | undefined;
}

export async function readHeader(file: ImageFile): Promise<Header> {
  const bytes = await file.read(0, HEADER_BYTES);
  const word = (field: number): number => bytes.readUInt32LE(field);
  if (word(Field.magic) !== MAGIC) throw new EngineError('EINVAL', `${file.name} is not a vdi image.`);
  if (file.size < Field.end) throw new CorruptImageError(file, 'it is truncated inside its header');
  const major = bytes.readUInt16LE(Field.majorVersion);
  if (major !== 1) {
    const version = `${major}.${bytes.readUInt16LE(Field.minorVersion)}`;
    throw new EngineError('ENOTSUP', `${file.name} has vdi version ${version}. Only version 1 is supported.`);
  }
  const type = word(Field.type);
  if (type < ImageType.dynamic || type > ImageType.differencing)
    throw new CorruptImageError(file, `it has the unknown image type ${type}`);
  const parentUuid = readGuid(bytes, Field.parentUuid);
  if (parentUuid === NULL_GUID && type > ImageType.static)
    throw new CorruptImageError(file, 'it is a snapshot, but has no UUID for its parent');
  const header = {
    // VBoxManage makes disks of any length, and they end in a whole sector.
    size: alignUp(Number(bytes.readBigUInt64LE(Field.size)), SECTOR_BYTES),
    tableOffset: word(Field.tableOffset),
    dataOffset: word(Field.dataOffset),
    blockBytes: word(Field.blockBytes),
    extraBytes: word(Field.extraBytes),
    slotBytes: word(Field.extraBytes) + word(Field.blockBytes),
    blockCount: word(Field.blockCount),
    allocatedCount: word(Field.allocatedCount),
    uuid: readGuid(bytes, Field.uuid),
    modificationUuid: readGuid(bytes, Field.modificationUuid),
    parent:
      parentUuid === NULL_GUID
        ? undefined
        : { uuid: parentUuid, modificationUuid: readGuid(bytes, Field.parentModificationUuid) },
  };
  const problem = problemOf(header, word(Field.sectorBytes));
  if (problem !== undefined) throw new CorruptImageError(file, problem);
  return header;
}

function problemOf(header: Header, sectorBytes: number): string | undefined {
  const { blockBytes, extraBytes, blockCount, tableOffset, dataOffset } = header;
  const isUsable = (bytes: number): boolean => bytes % SECTOR_BYTES === 0 && bytes <= MAX_BLOCK_BYTES;
  if (sectorBytes !== SECTOR_BYTES) return `its sector size is ${sectorBytes}, and not 512`;
  if (blockBytes === 0 || !isUsable(blockBytes))
    return `its block size, ${blockBytes}, is not a multiple of 512 up to 32 MiB`;
  if (!isUsable(extraBytes))
    return `its blocks have ${extraBytes} extra bytes, not a multiple of 512 up to 32 MiB`;
  if (blockCount > MAX_BLOCK_COUNT) return `it has ${blockCount} blocks, and the limit is ${MAX_BLOCK_COUNT}`;
  if (dataOffset % SECTOR_BYTES !== 0) return 'its data does not start at a sector';
  if (tableOffset + blockCount * ENTRY_BYTES > dataOffset) return 'its table of blocks overlaps its data';
  return undefined;
}

export async function writeAllocatedCount(file: ImageFile, count: number): Promise<void> {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(count);
  await file.write(Field.allocatedCount, bytes);
}
