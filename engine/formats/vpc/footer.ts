// The footer that ends every VHD file. A dynamic or differencing image also starts with a copy.
import { EngineError } from '../../../config/errors.js';
import { CorruptImageError, type ImageFile, readU64BE } from '../../block/image-file.js';
import { alignDown } from '../../block/offsets.js';
import { formatUuid, GUID_BYTES } from '../guid.js';

export const SECTOR_BYTES = 512;
export const FOOTER_BYTES = 512;
export const FOOTER_MAGIC = 'conectix';
export const VERSION = 0x00010000;
export const MAX_DISK_BYTES = 2040 * 1024 ** 3;

/** All are big-endian. */
export const FooterField = {
  features: 8,
  version: 12,
  headerOffset: 16,
  timestamp: 24,
  creator: 28,
  creatorVersion: 32,
  creatorSystem: 36,
  originalSize: 40,
  size: 48,
  cylinders: 56,
  heads: 58,
  sectorsPerTrack: 59,
  type: 60,
  checksum: 64,
  uuid: 68,
} as const;

export const DiskType = { fixed: 2, dynamic: 3, differencing: 4 } as const;

export interface Geometry {
  cylinders: number;
  heads: number;
  sectorsPerTrack: number;
}

/** It stands for any size. */
export const MAX_GEOMETRY: Geometry = { cylinders: 65535, heads: 16, sectorsPerTrack: 255 };

/** Their guests see only as much of the disk as the geometry reaches. */
const GEOMETRY_CREATORS = ['vpc ', 'qemu'];

export interface Footer {
  bytes: Buffer;
  /** False if only the copy at the start is sound. */
  isAtEnd: boolean;
  type: number;
  size: number;
  headerOffset: number;
  uuid: string;
}

export function bytesOf({ cylinders, heads, sectorsPerTrack }: Geometry): number {
  return cylinders * heads * sectorsPerTrack * SECTOR_BYTES;
}

/** The complement of the sum of all bytes but its own. */
export function checksumOf(bytes: Buffer, field: number): number {
  return ~bytes.reduce((sum, byte, at) => (at >= field && at < field + 4 ? sum : sum + byte), 0) >>> 0;
}

function hasMagic(bytes: Buffer): boolean {
  return bytes.toString('latin1', 0, FOOTER_MAGIC.length) === FOOTER_MAGIC;
}

function isSound(bytes: Buffer): boolean {
  return (
    hasMagic(bytes) && bytes.readUInt32BE(FooterField.checksum) === checksumOf(bytes, FooterField.checksum)
  );
}

/** The end comes first, since the start of a fixed image is the guest's to write. */
export async function readFooter(file: ImageFile): Promise<Footer> {
  // Early versions of Virtual PC left out the footer's last byte.
  const tail = await file.read(
    alignDown(Math.max(0, file.size - FOOTER_BYTES + 1), SECTOR_BYTES),
    FOOTER_BYTES,
  );
  if (isSound(tail)) return parse(file, tail, true);
  const head = await file.read(0, FOOTER_BYTES);
  const isFixed = (bytes: Buffer): boolean =>
    hasMagic(bytes) && bytes.readUInt32BE(FooterField.type) === DiskType.fixed;
  if (isSound(head) && !isFixed(head) && !isFixed(tail)) return parse(file, head, false);
  if (hasMagic(head) || hasMagic(tail))
    throw new CorruptImageError(file, 'its footer has the wrong checksum');
  throw new EngineError('EINVAL', `${file.name} is not a vpc image, or is truncated: it has no footer.`);
}

function parse(file: ImageFile, bytes: Buffer, isAtEnd: boolean): Footer {
  const type = bytes.readUInt32BE(FooterField.type);
  if (type < DiskType.fixed || type > DiskType.differencing)
    throw new CorruptImageError(file, `it has the unknown disk type ${type}`);
  const size = sizeOf(bytes);
  if (size > (type === DiskType.fixed ? Number.MAX_SAFE_INTEGER : MAX_DISK_BYTES))
    throw new CorruptImageError(file, `its size, ${size} bytes, is more than the format can hold`);
  if (type === DiskType.fixed && size >= file.size - FOOTER_BYTES + 2)
    throw new CorruptImageError(file, `it is truncated: its footer promises ${size} bytes of data`);
  const uuid = formatUuid(bytes.subarray(FooterField.uuid, FooterField.uuid + GUID_BYTES));
  return { bytes, isAtEnd, type, size, uuid, headerOffset: readU64BE(bytes, FooterField.headerOffset) };
}

function sizeOf(bytes: Buffer): number {
  const size = alignDown(readU64BE(bytes, FooterField.size), SECTOR_BYTES);
  const reach = bytesOf({
    cylinders: bytes.readUInt16BE(FooterField.cylinders),
    heads: bytes.readUInt8(FooterField.heads),
    sectorsPerTrack: bytes.readUInt8(FooterField.sectorsPerTrack),
  });
  const creator = bytes.toString('latin1', FooterField.creator, FooterField.creatorVersion);
  const goesByGeometry = GEOMETRY_CREATORS.includes(creator) && reach !== bytesOf(MAX_GEOMETRY);
  return goesByGeometry ? Math.min(reach, size) : size;
}
