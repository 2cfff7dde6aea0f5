// The header of a dynamic or differencing image.
import { unescape } from 'node:querystring';
import { CorruptImageError, type ImageFile, readU64BE } from '../../block/image-file.js';
import { alignUp } from '../../block/offsets.js';
import { decodeUtf16 } from '../differencing/parent.js';
import { formatUuid, GUID_BYTES } from '../guid.js';
import { checksumOf, DiskType, type Footer, SECTOR_BYTES } from './footer.js';

export const HEADER_BYTES = 1024;
export const HEADER_MAGIC = 'cxsparse';
export const ENTRY_BYTES = 4;
/** Any other entry is the sector at which a block's bitmap starts. */
export const ABSENT_ENTRY = 0xffffffff;
const MAX_BLOCK_BYTES = 256 * 1024 * 1024;
const MAX_LOCATOR_BYTES = 64 * 1024;

/** All are big-endian. */
export const HeaderField = {
  nextOffset: 8,
  tableOffset: 16,
  version: 24,
  entryCount: 28,
  blockBytes: 32,
  checksum: 36,
  parentUuid: 40,
  parentName: 64,
  locators: 576,
} as const;

const Locator = { platform: 0, length: 8, offset: 16, bytes: 24, count: 8 } as const;

/** How each platform spells a path, the most useful first. */
const PLATFORMS: Record<string, (bytes: Buffer) => string> = {
  W2ru: decodeUtf16,
  W2ku: decodeUtf16,
  MacX: (bytes) =>
    unescape(
      bytes
        .toString()
        .split('\0')[0]!
        .replace(/^file:\/\/(?:localhost)?/, ''),
    ),
};

export interface Header {
  tableOffset: number;
  entryCount: number;
  blockBytes: number;
  /** A bit for each sector, in front of each block. */
  bitmapBytes: number;
  parent: { uuid: string; names: string[] } | undefined;
}

export async function readHeader(file: ImageFile, { headerOffset, type }: Footer): Promise<Header> {
  if (headerOffset + HEADER_BYTES > file.size)
    throw new CorruptImageError(file, 'it is truncated: its dynamic header lies past the end of the file');
  const bytes = await file.read(headerOffset, HEADER_BYTES);
  if (bytes.toString('latin1', 0, HEADER_MAGIC.length) !== HEADER_MAGIC)
    throw new CorruptImageError(file, 'its dynamic header is missing');
  if (bytes.readUInt32BE(HeaderField.checksum) !== checksumOf(bytes, HeaderField.checksum))
    throw new CorruptImageError(file, 'its dynamic header has the wrong checksum');
  const blockBytes = bytes.readUInt32BE(HeaderField.blockBytes);
  if (blockBytes < SECTOR_BYTES || blockBytes > MAX_BLOCK_BYTES || !Number.isInteger(Math.log2(blockBytes)))
    throw new CorruptImageError(
      file,
      `its block size, ${blockBytes}, is not a power of two from 512 to 256 MiB`,
    );
  const uuid = formatUuid(bytes.subarray(HeaderField.parentUuid, HeaderField.parentUuid + GUID_BYTES));
  return {
    tableOffset: readU64BE(bytes, HeaderField.tableOffset),
    entryCount: bytes.readUInt32BE(HeaderField.entryCount),
    blockBytes,
    bitmapBytes: alignUp(blockBytes / SECTOR_BYTES / 8, SECTOR_BYTES),
    parent: type === DiskType.differencing ? { uuid, names: await readParentNames(file, bytes) } : undefined,
  };
}

async function readParentNames(file: ImageFile, header: Buffer): Promise<string[]> {
  const locators = Array.from({ length: Locator.count }, (_, index) =>
    header.subarray(HeaderField.locators + index * Locator.bytes),
  );
  const names: string[] = [];
  for (const [platform, decode] of Object.entries(PLATFORMS)) {
    for (const locator of locators) {
      const [offset, length] = [readU64BE(locator, Locator.offset), locator.readUInt32BE(Locator.length)];
      const isUsable = length <= MAX_LOCATOR_BYTES && offset + length <= file.size;
      if (isUsable && locator.toString('latin1', Locator.platform, platform.length) === platform)
        names.push(decode(await file.read(offset, length)));
    }
  }
  names.push(decodeUtf16(header.subarray(HeaderField.parentName, HeaderField.locators), 'big'));
  const given = names.filter((name) => name !== '');
  if (given.length === 0)
    throw new CorruptImageError(file, 'it is a differencing image, but names no parent');
  return given;
}
