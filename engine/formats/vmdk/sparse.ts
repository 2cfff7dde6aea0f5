// A sparse extent: a header, a directory, tables of grains, and the grains.
import { EngineError, hasCode } from '../../../config/errors.js';
import { dataAt, ZERO } from '../../block/appended/layout.js';
import type { AppendedSpec, AppendSpec, Place } from '../../block/appended/spec.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { Kind } from '../../block/mapped/format.js';
import { alignDown, alignUp } from '../../block/offsets.js';
import {
  getU64LE,
  isPowerOfTwoIn,
  putU64LE,
  readSignedHeader,
  SECTOR_BYTES,
  TWO_TO_32,
} from '../header-fields.js';

/** Of hosted products, and of ESXi's snapshots. */
export const Magic = { hosted: 'KDMV', esx: 'COWD' } as const;
/** Places and sizes count sectors. */
export const Field = {
  version: 4,
  flags: 8,
  capacity: 12,
  grain: 20,
  descriptor: 28,
  descriptorSize: 36,
  tableEntries: 44,
  spareDirectory: 48,
  directory: 56,
  overhead: 64,
  lineEnds: 73,
  compression: 77,
} as const;
export const Flag = {
  lineEnds: 1,
  spareTables: 2,
  zeroGrains: 4,
  compressed: 1 << 16,
  markers: 1 << 17,
} as const;
/** A transfer in text mode would change these. */
export const LINE_ENDS = '\n \r\n';
export const DEFLATE = 1;
export const ENTRY_BYTES = 4;

const EsxField = { capacity: 12, grain: 16, directory: 20 } as const;
const ESX_TABLE_ENTRIES = 4096;
const ESX_HEADER_BYTES = 2048;
const MAX_VERSION = 3;
const MAX_GRAIN_BYTES = 16 * 1024 * 1024;
const ZERO_ENTRY = 1;
const GrainMarker = { sector: 0, storedBytes: 8, bytes: 12 } as const;
/** A stream may end with a marker, a second header that has the directory's place, and an empty marker. */
const FOOTER_FROM_END_BYTES = 2 * SECTOR_BYTES;
const PAGE_BYTES = 4096;

export interface SparseHeader {
  isEsx: boolean;
  flags: number;
  isCompressed: boolean;
  capacity: number;
  grainBytes: number;
  tableEntries: number;
  descriptorOffset: number;
  descriptorBytes: number;
  directoryOffsets: number[];
  /** Where the grains start. */
  overheadBytes: number;
}

export async function readSparseHeader(file: ImageFile): Promise<SparseHeader> {
  const bytes = await readSignedHeader(file, 'sparse vmdk', SECTOR_BYTES, Object.values(Magic));
  const header =
    bytes.toString('latin1', 0, Magic.esx.length) === Magic.esx
      ? parseEsx(bytes)
      : parseHosted(file, bytes.readBigInt64LE(Field.directory) === -1n ? await readFooter(file) : bytes);
  if (!isPowerOfTwoIn(header.grainBytes, SECTOR_BYTES, MAX_GRAIN_BYTES))
    throw new CorruptImageError(file, 'its grain size is not a power of two up to 16M');
  if (!isPowerOfTwoIn(header.tableEntries, 1, ESX_TABLE_ENTRIES))
    throw new CorruptImageError(file, `its grain tables cannot have ${header.tableEntries} entries`);
  if (Math.max(header.overheadBytes, header.descriptorOffset + header.descriptorBytes) > file.size)
    throw new CorruptImageError(file, 'it is truncated, and ends inside its metadata');
  return header;
}

async function readFooter(file: ImageFile): Promise<Buffer> {
  const offset = alignDown(file.size, SECTOR_BYTES) - FOOTER_FROM_END_BYTES;
  const bytes = await file.read(Math.max(0, offset), SECTOR_BYTES);
  if (offset > 0 && bytes.toString('latin1', 0, Magic.hosted.length) === Magic.hosted) return bytes;
  throw new CorruptImageError(
    file,
    'it is truncated: the footer that ends a streamOptimized image is missing',
  );
}

function parseHosted(file: ImageFile, bytes: Buffer): SparseHeader {
  const [version, flags] = [bytes.readUInt32LE(Field.version), bytes.readUInt32LE(Field.flags)];
  const compression = bytes.readUInt16LE(Field.compression);
  if (version > MAX_VERSION || compression > DEFLATE) {
    const feature = version > MAX_VERSION ? `version ${version}` : `compression method ${compression}`;
    throw new EngineError('ENOTSUP', `${file.name} is a vmdk image with ${feature}, which is not supported.`);
  }
  if (flags & Flag.lineEnds && bytes.toString('latin1', Field.lineEnds, Field.compression) !== LINE_ENDS)
    throw new CorruptImageError(file, 'its line ends were changed, as by a transfer in text mode');
  const inBytes = (field: number): number => getU64LE(bytes, field) * SECTOR_BYTES;
  const hasSpare =
    (flags & Flag.spareTables) !== 0 &&
    inBytes(Field.spareDirectory) !== 0 &&
    inBytes(Field.spareDirectory) !== inBytes(Field.directory);
  return {
    isEsx: false,
    flags,
    isCompressed: compression === DEFLATE || (flags & Flag.compressed) !== 0,
    capacity: inBytes(Field.capacity),
    grainBytes: inBytes(Field.grain),
    tableEntries: bytes.readUInt32LE(Field.tableEntries),
    descriptorOffset: inBytes(Field.descriptor),
    descriptorBytes: inBytes(Field.descriptor) === 0 ? 0 : inBytes(Field.descriptorSize),
    directoryOffsets: [Field.directory, ...(hasSpare ? [Field.spareDirectory] : [])].map(inBytes),
    overheadBytes: inBytes(Field.overhead),
  };
}

function parseEsx(bytes: Buffer): SparseHeader {
  return {
    isEsx: true,
    flags: 0,
    isCompressed: false,
    capacity: getSector(bytes, EsxField.capacity),
    grainBytes: getSector(bytes, EsxField.grain),
    tableEntries: ESX_TABLE_ENTRIES,
    descriptorOffset: 0,
    descriptorBytes: 0,
    directoryOffsets: [getSector(bytes, EsxField.directory)],
    overheadBytes: ESX_HEADER_BYTES,
  };
}

function getSector(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at) * SECTOR_BYTES;
}

function putSector(bytes: Buffer, at: number, offset: number): void {
  bytes.writeUInt32LE(offset / SECTOR_BYTES, at);
}

export function tableCountOf({ capacity, grainBytes, tableEntries }: SparseHeader): number {
  return Math.ceil(capacity / grainBytes / tableEntries);
}

/** A stream is written once, from start to end, so only an empty one takes data. */
export function canAppend(file: ImageFile, header: SparseHeader): boolean {
  if (!header.isCompressed) return !header.isEsx;
  return (header.flags & Flag.markers) !== 0 && file.size === header.overheadBytes;
}

export function sparseSpec(file: ImageFile, header: SparseHeader, writable: boolean): AppendedSpec {
  const { descriptorOffset, descriptorBytes, isCompressed } = header;
  return {
    size: header.capacity,
    blockBytes: header.grainBytes,
    regions: [
      { name: 'the header', offset: 0, length: SECTOR_BYTES },
      { name: 'the descriptor', offset: descriptorOffset, length: descriptorBytes },
      {
        name: 'the start of the free room',
        offset: isCompressed ? file.size : header.overheadBytes,
        length: 0,
      },
    ],
    table: {
      entryBytes: ENTRY_BYTES,
      entryCount: header.tableEntries,
      root: {
        // A reader has no use for the spare, and so does not mind its being damaged.
        offsets: header.directoryOffsets.slice(0, writable ? 2 : 1),
        entryCount: tableCountOf(header),
        entryBytes: ENTRY_BYTES,
        decode: getSector,
        encode: putSector,
      },
      decode(slice, at) {
        if (slice.readUInt32LE(at) === ZERO_ENTRY && header.flags & Flag.zeroGrains) return ZERO;
        const offset = getSector(slice, at);
        return isCompressed && offset !== 0 ? compressedPlace(header, slice, at) : dataAt(offset);
      },
    },
    append: writable ? appendSpec(file, header) : undefined,
  };
}

/** Only the grain itself has its length, but it cannot reach past the start of another. */
function compressedPlace({ flags, grainBytes }: SparseHeader, slice: Buffer, at: number): Place {
  const offset = getSector(slice, at);
  const next = at + ENTRY_BYTES < slice.length ? getSector(slice, at + ENTRY_BYTES) : 0;
  const end = Math.min(next > offset ? next : Infinity, offset + grainBytes * 1.25 + SECTOR_BYTES);
  const hostOffset = offset + (flags & Flag.markers ? GrainMarker.bytes : 0);
  return { kind: Kind.compressed, hostOffset, storedBytes: end - hostOffset };
}

function appendSpec(file: ImageFile, { flags, isCompressed, grainBytes }: SparseHeader): AppendSpec {
  const spec: AppendSpec = {
    encode: putSector,
    encodeZero: flags & Flag.zeroGrains ? (slice, at) => slice.writeUInt32LE(ZERO_ENTRY, at) : undefined,
    align: (offset) => alignUp(offset, PAGE_BYTES),
    limitBytes: TWO_TO_32 * SECTOR_BYTES,
  };
  if (!isCompressed) return spec;
  const prefix = (grain: number, storedBytes: number): Buffer => {
    const marker = Buffer.alloc(GrainMarker.bytes);
    putU64LE(marker, GrainMarker.sector, (grain * grainBytes) / SECTOR_BYTES);
    marker.writeUInt32LE(storedBytes, GrainMarker.storedBytes);
    return marker;
  };
  return {
    ...spec,
    compressed: { alignmentBytes: SECTOR_BYTES, encode: putSector, prefix },
    async finish(usedBytes) {
      // A sector of zeroes marks the end of the stream.
      await file.write(usedBytes, Buffer.alloc(SECTOR_BYTES));
      if (file.size > usedBytes + SECTOR_BYTES)
        await file.truncate(usedBytes + SECTOR_BYTES).catch(keepFixedSize);
    },
  };
}

function keepFixedSize(error: unknown): void {
  if (!hasCode(error, 'ENOTSUP')) throw error;
}
