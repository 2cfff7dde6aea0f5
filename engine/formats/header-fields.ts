// What the headers of the simple formats have in common.
import { EngineError } from '../../config/errors.js';
import { CorruptImageError, type ImageFile } from '../block/image-file.js';

export const SECTOR_BYTES = 512;
export const MAX_BACKING_NAME_BYTES = 1023;
export const TWO_TO_32 = 2 ** 32;

/** Exact up to 2^53. A larger value comes out as some number above that, which no bound admits. */
export function getU64LE(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) * TWO_TO_32;
}

export function putU64LE(bytes: Buffer, at: number, value: number): void {
  bytes.writeUInt32LE(value % TWO_TO_32, at);
  bytes.writeUInt32LE(Math.floor(value / TWO_TO_32), at + 4);
}

export function isPowerOfTwoIn(value: number, least: number, most: number): boolean {
  return value >= least && value <= most && 2 ** Math.round(Math.log2(value)) === value;
}

/** The first `length` bytes of a file that starts with one of the `magics`. */
export async function readSignedHeader(
  file: ImageFile,
  format: string,
  length: number,
  magics: string[],
): Promise<Buffer> {
  const bytes = await file.read(0, length);
  if (!magics.some((magic) => bytes.toString('latin1', 0, magic.length) === magic))
    throw new EngineError('EINVAL', `${file.name} is not a ${format} image.`);
  if (file.size < length) throw new CorruptImageError(file, 'it is truncated inside its header');
  return bytes;
}

export async function readBackingName(
  file: ImageFile,
  offset: number,
  length: number,
): Promise<string | undefined> {
  if (length === 0) return undefined;
  if (length > MAX_BACKING_NAME_BYTES || offset + length > file.size)
    throw new CorruptImageError(file, 'the name of its backing file is too long, or lies past the end');
  const name = (await file.read(offset, length)).toString();
  if (name.includes('\0'))
    throw new CorruptImageError(file, 'the name of its backing file holds a zero byte');
  return name;
}

/** Refuses the options of a new image for the first rule that they break. */
export function requireRules(rules: [holds: boolean, message: string][]): void {
  const broken = rules.find(([holds]) => !holds);
  if (broken !== undefined) throw new EngineError('EINVAL', broken[1]);
}

export function backingNameRule(name = ''): [boolean, string] {
  const fits = Buffer.byteLength(name) <= MAX_BACKING_NAME_BYTES;
  return [fits, `The name of a backing file can have ${MAX_BACKING_NAME_BYTES} bytes at most.`];
}
