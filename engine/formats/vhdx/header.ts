// The two headers of a VHDX file. They say where the log is, and are the only metadata that does not go through it.
import { randomUUID } from 'node:crypto';
import { crc32c } from '@node-rs/crc32';
import { EngineError } from '../../../config/errors.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { encodeGuid, readGuid } from '../guid.js';

export const KIB = 1024;
/** Everything past the first one is aligned to this. */
export const MIB = 1024 * KIB;
export const FILE_MAGIC = 'vhdxfile';
export const HEADER_OFFSETS = [64 * KIB, 128 * KIB] as const;
export const HEADERS_END = 192 * KIB;
const HEADER_BYTES = 4 * KIB;
const HEADER_MAGIC = 'head';
const CHECKSUM_OFFSET = 4;

/** All fields of the format are little-endian. */
const Field = {
  sequence: 8,
  fileWriteGuid: 16,
  dataWriteGuid: 32,
  logGuid: 48,
  logVersion: 64,
  version: 66,
  logBytes: 68,
  logOffset: 72,
} as const;

export interface Header {
  /** Which of the two is current. */
  slot: number;
  sequence: bigint;
  /** Changes with what the disk reads as. A child knows its parent by it. */
  dataWriteGuid: string;
  /** Marks the log entries that count. The null GUID says that none do. */
  logGuid: string;
  logOffset: number;
  logBytes: number;
}

/** Exact up to 2^53. A larger value comes out as some number above that, which no bound admits. */
export function readU64(bytes: Buffer, offset: number): number {
  return Number(bytes.readBigUInt64LE(offset));
}

export function hasMagic(bytes: Buffer, magic: string, offset = 0): boolean {
  return bytes.toString('latin1', offset, offset + magic.length) === magic;
}

function checksumOf(bytes: Buffer): number {
  const start = Buffer.concat([bytes.subarray(0, CHECKSUM_OFFSET), Buffer.alloc(4)]);
  return crc32c(bytes.subarray(start.length), crc32c(start));
}

/** Headers, region tables and log entries all start with four letters and a checksum. */
export function isSealed(bytes: Buffer, magic: string): boolean {
  return hasMagic(bytes, magic) && bytes.readUInt32LE(CHECKSUM_OFFSET) === checksumOf(bytes);
}

export function seal(bytes: Buffer, magic: string): Buffer {
  bytes.write(magic, 'latin1');
  bytes.writeUInt32LE(checksumOf(bytes), CHECKSUM_OFFSET);
  return bytes;
}

export async function readHeader(file: ImageFile): Promise<Header> {
  if (!hasMagic(await file.read(0, FILE_MAGIC.length), FILE_MAGIC))
    throw new EngineError('EINVAL', `${file.name} is not a vhdx image.`);
  if (file.size < MIB) throw new CorruptImageError(file, 'it is truncated inside its headers');
  let newest: { bytes: Buffer; slot: number; sequence: bigint } | undefined;
  for (const [slot, offset] of HEADER_OFFSETS.entries()) {
    const bytes = await file.read(offset, HEADER_BYTES);
    const sequence = bytes.readBigUInt64LE(Field.sequence);
    if (!isSealed(bytes, HEADER_MAGIC)) continue;
    // Disk2vhd writes the same header twice.
    if (sequence === newest?.sequence && !bytes.equals(newest.bytes))
      throw new CorruptImageError(file, 'its two headers differ, and neither is newer');
    if (newest === undefined || sequence > newest.sequence) newest = { bytes, slot, sequence };
  }
  if (newest === undefined)
    throw new CorruptImageError(file, 'neither of its headers has the right checksum');
  const { bytes, slot, sequence } = newest;
  const [version, logVersion] = [bytes.readUInt16LE(Field.version), bytes.readUInt16LE(Field.logVersion)];
  if (version !== 1 || logVersion !== 0) {
    const versions = `version ${version} and log version ${logVersion}`;
    throw new EngineError('ENOTSUP', `${file.name} has vhdx ${versions}. Only 1 and 0 are supported.`);
  }
  const [logOffset, logBytes] = [readU64(bytes, Field.logOffset), bytes.readUInt32LE(Field.logBytes)];
  if (logOffset % MIB !== 0 || logBytes % MIB !== 0 || (logOffset === 0 && logBytes > 0))
    throw new CorruptImageError(file, 'the place of its log is not valid');
  if (logOffset + logBytes > file.size)
    throw new CorruptImageError(file, 'it is truncated: its log lies past the end of the file');
  const [dataWriteGuid, logGuid] = [readGuid(bytes, Field.dataWriteGuid), readGuid(bytes, Field.logGuid)];
  return { slot, sequence, dataWriteGuid, logGuid, logOffset, logBytes };
}

/**
 * Writes both headers, the spare one first and each with a flush, so that one is always whole. The file gets a
 * new identity, as it must before any other change to it. `header` follows what is on disk.
 */
export async function updateHeader(
  file: ImageFile,
  header: Header,
  changes: Partial<Pick<Header, 'dataWriteGuid' | 'logGuid'>>,
): Promise<void> {
  const fileWriteGuid = randomUUID();
  for (let turn = 0; turn < HEADER_OFFSETS.length; turn++) {
    const next = { ...header, ...changes, slot: 1 - header.slot, sequence: header.sequence + 1n };
    if (next.sequence >= 2n ** 64n)
      throw new CorruptImageError(file, "its header's sequence number is at its end");
    const bytes = Buffer.alloc(HEADER_BYTES);
    bytes.writeBigUInt64LE(next.sequence, Field.sequence);
    encodeGuid(fileWriteGuid).copy(bytes, Field.fileWriteGuid);
    encodeGuid(next.dataWriteGuid).copy(bytes, Field.dataWriteGuid);
    encodeGuid(next.logGuid).copy(bytes, Field.logGuid);
    bytes.writeUInt16LE(1, Field.version);
    bytes.writeUInt32LE(next.logBytes, Field.logBytes);
    bytes.writeBigUInt64LE(BigInt(next.logOffset), Field.logOffset);
    await file.write(HEADER_OFFSETS[next.slot]!, seal(bytes, HEADER_MAGIC));
    await file.flush();
    Object.assign(header, next);
  }
}
