// The binary part of a LUKS2 header. There are two copies, each followed by its JSON.
import { createHash, randomBytes } from 'node:crypto';
import { CorruptImageError, type ImageFile, readU64BE, writeU64BE } from '../../block/image-file.js';
import { HASHES } from '../options.js';
import { decodeMetadata, encodeMetadata } from './luks2-metadata.js';
import { MAGIC, readText, VERSION_OFFSET, type Volume } from './volume.js';

const SECOND_MAGIC = 'SKUL\xba\xbe';
const Field = {
  copyBytes: 8,
  sequence: 16,
  checksumHash: [72, 32],
  salt: [104, 64],
  uuid: [168, 40],
  ownOffset: 256,
  checksum: [448, 64],
  json: 4096,
} as const;

/** From 16 KiB to 4 MiB. */
const COPY_SIZES = Array.from({ length: 9 }, (_, power) => 16384 << power);
const NEW_COPY_BYTES = COPY_SIZES[0]!;
/** As cryptsetup lays a volume out. */
export const NewLuks2 = { areaOffset: 2 * NEW_COPY_BYTES, payloadOffset: 16 * 1024 * 1024 } as const;

function checksumOf(copy: Buffer, hash: string): Buffer {
  const [offset, length] = Field.checksum;
  const parts = [copy.subarray(0, offset), Buffer.alloc(length), copy.subarray(offset + length)];
  return parts.reduce((sum, part) => sum.update(part), createHash(hash)).digest();
}

/** Undefined unless an intact copy lies there. */
async function readCopy(file: ImageFile, offset: number): Promise<Buffer | undefined> {
  const start = await file.read(offset, Field.json);
  const copyBytes = readU64BE(start, Field.copyBytes);
  const hash = HASHES.find((name) => name === readText(start, Field.checksumHash));
  if (
    start.toString('latin1', 0, MAGIC.length) !== (offset === 0 ? MAGIC : SECOND_MAGIC) ||
    start.readUInt16BE(VERSION_OFFSET) !== 2 ||
    readU64BE(start, Field.ownOffset) !== offset ||
    !COPY_SIZES.includes(copyBytes) ||
    hash === undefined
  ) {
    return undefined;
  }
  const copy = await file.read(offset, copyBytes);
  const checksum = checksumOf(copy, hash);
  return checksum.equals(copy.subarray(Field.checksum[0], Field.checksum[0] + checksum.length))
    ? copy
    : undefined;
}

/** By the newer intact copy. Undefined if there is none. */
export async function readLuks2(file: ImageFile): Promise<Volume | undefined> {
  const first = await readCopy(file, 0);
  let second: Buffer | undefined;
  for (const offset of first ? [first.length] : COPY_SIZES) second ??= await readCopy(file, offset);
  const sequenceOf = (copy?: Buffer): bigint => copy?.readBigUInt64BE(Field.sequence) ?? -1n;
  const copy = sequenceOf(second) > sequenceOf(first) ? second : first;
  if (copy === undefined) return undefined;
  let json: unknown;
  try {
    json = JSON.parse(readText(copy, [Field.json, copy.length - Field.json]));
  } catch {
    throw new CorruptImageError(file, 'its LUKS2 metadata is not JSON');
  }
  return { version: 2, uuid: readText(copy, Field.uuid), ...decodeMetadata(file, json, 2 * copy.length) };
}

/** Both copies. */
export function encodeLuks2(volume: Volume): Buffer {
  const json = encodeMetadata(
    volume,
    NEW_COPY_BYTES - Field.json,
    volume.payloadOffset - NewLuks2.areaOffset,
  );
  const copies = [MAGIC, SECOND_MAGIC].map((magic, index) => {
    const copy = Buffer.alloc(NEW_COPY_BYTES);
    copy.write(magic, 'latin1');
    copy.writeUInt16BE(2, VERSION_OFFSET);
    writeU64BE(copy, Field.copyBytes, NEW_COPY_BYTES);
    writeU64BE(copy, Field.sequence, 1);
    copy.write('sha256', ...Field.checksumHash);
    copy.set(randomBytes(Field.salt[1]), Field.salt[0]);
    copy.write(volume.uuid, ...Field.uuid);
    writeU64BE(copy, Field.ownOffset, index * NEW_COPY_BYTES);
    copy.write(JSON.stringify(json), Field.json);
    copy.set(checksumOf(copy, 'sha256'), Field.checksum[0]);
    return copy;
  });
  return Buffer.concat(copies);
}
