// One entry of the log: a header, descriptors, and a sector for each descriptor that has data.
import type { TableWrite } from '../../block/appended/spec.js';
import { alignUp } from '../../block/offsets.js';
import { encodeGuid, readGuid } from '../guid.js';
import { hasMagic, isSealed, readU64, seal } from './header.js';

export const LOG_SECTOR_BYTES = 4096;
const ENTRY_MAGIC = 'loge';

const Field = {
  length: 8,
  tail: 12,
  sequence: 16,
  descriptorCount: 24,
  logGuid: 32,
  flushedBytes: 48,
  fileBytes: 56,
  descriptors: 64,
} as const;
/** A data sector's own marks displace the first 8 and the last 4 bytes of the data, which are kept here. */
const Descriptor = { trailing: 4, leading: 8, zeroedBytes: 8, offset: 16, sequence: 24, bytes: 32 } as const;
const DataSector = { sequenceHigh: 4, data: 8, sequenceLow: 4092 } as const;

/** So many fit in an entry's first sector. */
export const DESCRIPTORS_IN_FIRST_SECTOR = (LOG_SECTOR_BYTES - Field.descriptors) / Descriptor.bytes;

export interface EntryHeader {
  logGuid: string;
  sequence: bigint;
  /** Where in the log the oldest entry starts that had not reached its place when this one was written. */
  tail: number;
  /** The file is never shorter than this, unless it has been truncated. */
  flushedBytes: number;
  /** Everything that is in use fits in this. */
  fileBytes: number;
}

/** Without `bytes`, it writes zeroes. */
export interface Patch {
  offset: number;
  length: number;
  bytes?: Uint8Array;
}

/** The length that an entry claims, if a sector starts one that belongs to this log. */
export function claimedLength(sector: Buffer, logGuid: string): number | undefined {
  if (!hasMagic(sector, ENTRY_MAGIC) || readGuid(sector, Field.logGuid) !== logGuid) return undefined;
  const length = sector.readUInt32LE(Field.length);
  return length > 0 && length % LOG_SECTOR_BYTES === 0 ? length : undefined;
}

/** Undefined if it is not whole. */
export function decodeEntry(bytes: Buffer): { header: EntryHeader; patches: Patch[] } | undefined {
  if (!isSealed(bytes, ENTRY_MAGIC)) return undefined;
  const sequence = bytes.readBigUInt64LE(Field.sequence);
  const descriptorsEnd = Field.descriptors + bytes.readUInt32LE(Field.descriptorCount) * Descriptor.bytes;
  if (descriptorsEnd > bytes.length) return undefined;
  let dataAt = alignUp(descriptorsEnd, LOG_SECTOR_BYTES);
  const patches: Patch[] = [];
  for (let at: number = Field.descriptors; at < descriptorsEnd; at += Descriptor.bytes) {
    const descriptor = bytes.subarray(at, at + Descriptor.bytes);
    const offset = readU64(descriptor, Descriptor.offset);
    if (descriptor.readBigUInt64LE(Descriptor.sequence) !== sequence) return undefined;
    if (hasMagic(descriptor, 'zero')) {
      patches.push({ offset, length: readU64(descriptor, Descriptor.zeroedBytes) });
      continue;
    }
    const data = decodeData(descriptor, bytes.subarray(dataAt, (dataAt += LOG_SECTOR_BYTES)), sequence);
    if (data === undefined) return undefined;
    patches.push({ offset, length: LOG_SECTOR_BYTES, bytes: data });
  }
  const header = {
    logGuid: readGuid(bytes, Field.logGuid),
    sequence,
    tail: bytes.readUInt32LE(Field.tail),
    flushedBytes: readU64(bytes, Field.flushedBytes),
    fileBytes: readU64(bytes, Field.fileBytes),
  };
  return { header, patches };
}

function decodeData(descriptor: Buffer, sector: Buffer, sequence: bigint): Buffer | undefined {
  if (!hasMagic(descriptor, 'desc') || !hasMagic(sector, 'data')) return undefined;
  const [high, low] = [
    sector.readUInt32LE(DataSector.sequenceHigh),
    sector.readUInt32LE(DataSector.sequenceLow),
  ];
  if (((BigInt(high) << 32n) | BigInt(low)) !== sequence) return undefined;
  return Buffer.concat([
    descriptor.subarray(Descriptor.leading, Descriptor.offset),
    sector.subarray(DataSector.data, DataSector.sequenceLow),
    descriptor.subarray(Descriptor.trailing, Descriptor.leading),
  ]);
}

/** Each write is one aligned sector, and there are at most `DESCRIPTORS_IN_FIRST_SECTOR`. */
export function encodeEntry(header: EntryHeader, writes: TableWrite[]): Buffer {
  const { sequence } = header;
  const entry = Buffer.alloc((1 + writes.length) * LOG_SECTOR_BYTES);
  entry.writeUInt32LE(entry.length, Field.length);
  entry.writeUInt32LE(header.tail, Field.tail);
  entry.writeBigUInt64LE(sequence, Field.sequence);
  entry.writeUInt32LE(writes.length, Field.descriptorCount);
  encodeGuid(header.logGuid).copy(entry, Field.logGuid);
  entry.writeBigUInt64LE(BigInt(header.flushedBytes), Field.flushedBytes);
  entry.writeBigUInt64LE(BigInt(header.fileBytes), Field.fileBytes);
  for (const [index, { offset, bytes }] of writes.entries()) {
    const descriptor = entry.subarray(Field.descriptors + index * Descriptor.bytes);
    descriptor.write('desc');
    descriptor.set(bytes.subarray(DataSector.sequenceLow), Descriptor.trailing);
    descriptor.set(bytes.subarray(0, DataSector.data), Descriptor.leading);
    descriptor.writeBigUInt64LE(BigInt(offset), Descriptor.offset);
    descriptor.writeBigUInt64LE(sequence, Descriptor.sequence);
    const sector = entry.subarray((1 + index) * LOG_SECTOR_BYTES);
    sector.set(bytes);
    sector.write('data');
    sector.writeUInt32LE(Number(sequence >> 32n), DataSector.sequenceHigh);
    sector.writeUInt32LE(Number(BigInt.asUintN(32, sequence)), DataSector.sequenceLow);
  }
  return seal(entry, ENTRY_MAGIC);
}
