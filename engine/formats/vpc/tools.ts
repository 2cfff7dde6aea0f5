import { randomBytes } from 'node:crypto';
import { EngineError } from '../../../config/errors.js';
import { imageFileOf, writeU64BE } from '../../block/image-file.js';
import { alignUp } from '../../block/offsets.js';
import type { FormatTools } from '../catalog.js';
import { GUID_BYTES } from '../guid.js';
import { provideZeroes } from '../preallocate.js';
import {
  bytesOf,
  checksumOf,
  DiskType,
  FOOTER_BYTES,
  FOOTER_MAGIC,
  FooterField,
  type Geometry,
  MAX_DISK_BYTES,
  MAX_GEOMETRY,
  SECTOR_BYTES,
  VERSION,
} from './footer.js';
import { ENTRY_BYTES, HEADER_BYTES, HEADER_MAGIC, HeaderField } from './header.js';

const BLOCK_BYTES = 2 * 1024 * 1024;
const TABLE_OFFSET = FOOTER_BYTES + HEADER_BYTES;
/** The specification has this bit always set. */
const RESERVED_FEATURE = 2;
const EPOCH_MS = Date.UTC(2000, 0, 1);

export interface VpcCreateOptions {
  size: number;
  subformat?: 'dynamic' | 'fixed';
  /** Keeps the size as it is, in place of rounding it up to a geometry. */
  forceSize?: boolean;
}

/** The geometry that the specification assigns to a number of sectors. It may reach fewer. */
function geometryFor(sectorCount: number): Geometry {
  const shaped = (heads: number, sectorsPerTrack: number): Geometry => ({
    cylinders: Math.floor(sectorCount / sectorsPerTrack / heads),
    heads,
    sectorsPerTrack,
  });
  if (sectorCount >= 65535 * 16 * 63) return shaped(16, 255);
  const fewestHeads = Math.max(4, Math.ceil(Math.floor(sectorCount / 17) / 1024));
  const small = [shaped(fewestHeads, 17), shaped(16, 31)];
  return small.find(({ cylinders, heads }) => heads <= 16 && cylinders < 1024) ?? shaped(16, 63);
}

function plan({ size, forceSize = false }: VpcCreateOptions): { size: number; geometry: Geometry } {
  if (size > MAX_DISK_BYTES) throw new EngineError('EFBIG', 'A vpc image holds at most 2040 GiB.');
  // With any other geometry, some programs would take the size from it.
  if (forceSize || size >= bytesOf(MAX_GEOMETRY)) return { size, geometry: MAX_GEOMETRY };
  for (let sectorCount = Math.floor(size / SECTOR_BYTES); ; sectorCount++) {
    const geometry = geometryFor(sectorCount);
    if (bytesOf(geometry) === bytesOf(MAX_GEOMETRY)) return { size, geometry };
    if (bytesOf(geometry) >= size) return { size: bytesOf(geometry), geometry };
  }
}

function encodeFooter(size: number, geometry: Geometry, type: number): Buffer {
  const bytes = Buffer.alloc(FOOTER_BYTES);
  bytes.write(FOOTER_MAGIC);
  bytes.writeUInt32BE(RESERVED_FEATURE, FooterField.features);
  bytes.writeUInt32BE(VERSION, FooterField.version);
  if (type === DiskType.fixed) bytes.writeBigInt64BE(-1n, FooterField.headerOffset);
  else writeU64BE(bytes, FooterField.headerOffset, FOOTER_BYTES);
  bytes.writeUInt32BE(((Date.now() - EPOCH_MS) / 1000) >>> 0, FooterField.timestamp);
  bytes.write('beng', FooterField.creator);
  bytes.writeUInt32BE(VERSION, FooterField.creatorVersion);
  bytes.write('Wi2k', FooterField.creatorSystem);
  writeU64BE(bytes, FooterField.originalSize, size);
  writeU64BE(bytes, FooterField.size, size);
  bytes.writeUInt16BE(geometry.cylinders, FooterField.cylinders);
  bytes.writeUInt8(geometry.heads, FooterField.heads);
  bytes.writeUInt8(geometry.sectorsPerTrack, FooterField.sectorsPerTrack);
  bytes.writeUInt32BE(type, FooterField.type);
  randomBytes(GUID_BYTES).copy(bytes, FooterField.uuid);
  bytes.writeUInt32BE(checksumOf(bytes, FooterField.checksum), FooterField.checksum);
  return bytes;
}

function encodeHeader(entryCount: number): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes.write(HEADER_MAGIC);
  bytes.writeBigInt64BE(-1n, HeaderField.nextOffset);
  writeU64BE(bytes, HeaderField.tableOffset, TABLE_OFFSET);
  bytes.writeUInt32BE(VERSION, HeaderField.version);
  bytes.writeUInt32BE(entryCount, HeaderField.entryCount);
  bytes.writeUInt32BE(BLOCK_BYTES, HeaderField.blockBytes);
  bytes.writeUInt32BE(checksumOf(bytes, HeaderField.checksum), HeaderField.checksum);
  return bytes;
}

export const vpcTools: FormatTools<VpcCreateOptions> = {
  validate: plan,
  async create({ file: node }, options, buffers) {
    const { size, geometry } = plan(options);
    const file = imageFileOf(node!, buffers);
    const isFixed = options.subformat === 'fixed';
    const footer = encodeFooter(size, geometry, isFixed ? DiskType.fixed : DiskType.dynamic);
    if (isFixed) {
      await provideZeroes(node!, size + FOOTER_BYTES, 'off', buffers);
    } else {
      const entryCount = Math.ceil(size / BLOCK_BYTES);
      const table = Buffer.alloc(alignUp(entryCount * ENTRY_BYTES, SECTOR_BYTES), 0xff);
      await file.write(0, Buffer.concat([footer, encodeHeader(entryCount), table, footer]));
    }
    // On a device, the end is further on.
    await file.write(file.size - FOOTER_BYTES, footer);
    await file.flush();
  },
};
