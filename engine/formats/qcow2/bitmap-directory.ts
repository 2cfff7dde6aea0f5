import { CorruptImageError, type ImageFile, readU64BE, writeU64BE } from '../../block/image-file.js';
import { alignUp } from '../../block/offsets.js';
import { Autoclear, ExtensionType, findExtension, type Header } from './header.js';

const Extension = { count: 0, directoryBytes: 8, directoryOffset: 16, bytes: 24 } as const;
/** An entry of the directory. Its extra data and its name follow, and padding to 8 bytes. */
const Entry = {
  tableOffset: 0,
  tableEntryCount: 8,
  flags: 12,
  type: 16,
  granularityBits: 17,
  nameLength: 18,
  extraLength: 20,
  bytes: 24,
} as const;
const Flag = { inUse: 1, auto: 2, extraDataCompatible: 4 } as const;
const DIRTY_TRACKING_TYPE = 1;
const GranularityBits = { least: 9, most: 31 } as const;
const MAX_BITMAPS = 65535;
const MAX_DIRECTORY_BYTES = 64 * 1024 * 1024;

export interface StoredBitmap {
  name: string;
  /** Neither is checked. */
  tableOffset: number;
  tableEntryCount: number;
  granularityBytes: number;
  inUse: boolean;
  auto: boolean;
  /** It has nothing that we do not know, or could not write back. */
  isUnderstood: boolean;
  /** As it lies in the directory, with its padding. */
  entry: Buffer;
}

export interface BitmapDirectory {
  offset: number;
  length: number;
  bitmaps: StoredBitmap[];
}

/** Undefined if there is none, or if a program that does not know bitmaps has written to the image since. */
export async function readBitmapDirectory(
  file: ImageFile,
  header: Header,
): Promise<BitmapDirectory | undefined> {
  const extension = findExtension(header, ExtensionType.bitmaps);
  if (extension === undefined || (header.autoclear & Autoclear.bitmaps) === 0n) return undefined;
  const damaged = new CorruptImageError(file, 'its bitmap directory is damaged');
  if (extension.length < Extension.bytes) throw damaged;
  const count = extension.readUInt32BE(Extension.count);
  const length = readU64BE(extension, Extension.directoryBytes);
  const offset = readU64BE(extension, Extension.directoryOffset);
  if (count > MAX_BITMAPS || length > MAX_DIRECTORY_BYTES || offset + length > file.size) throw damaged;
  let rest = await file.read(offset, length);
  const bitmaps: StoredBitmap[] = [];
  while (bitmaps.length < count) {
    if (rest.length < Entry.bytes) throw damaged;
    const nameStart = Entry.bytes + rest.readUInt32BE(Entry.extraLength);
    const nameEnd = nameStart + rest.readUInt16BE(Entry.nameLength);
    if (nameEnd > rest.length) throw damaged;
    bitmaps.push(decodeEntry(Buffer.concat([rest], alignUp(nameEnd, 8))));
    rest = rest.subarray(alignUp(nameEnd, 8));
  }
  return { offset, length, bitmaps };
}

export function encodeBitmapExtension({ offset, length, bitmaps }: BitmapDirectory): Buffer {
  const extension = Buffer.alloc(Extension.bytes);
  extension.writeUInt32BE(bitmaps.length, Extension.count);
  writeU64BE(extension, Extension.directoryBytes, length);
  writeU64BE(extension, Extension.directoryOffset, offset);
  return extension;
}

export function encodeBitmapEntry(
  bitmap: Omit<StoredBitmap, 'inUse' | 'isUnderstood' | 'entry'>,
): StoredBitmap {
  const entry = Buffer.alloc(alignUp(Entry.bytes + Buffer.byteLength(bitmap.name), 8));
  writeU64BE(entry, Entry.tableOffset, bitmap.tableOffset);
  entry.writeUInt32BE(bitmap.tableEntryCount, Entry.tableEntryCount);
  entry.writeUInt32BE(bitmap.auto ? Flag.auto : 0, Entry.flags);
  entry[Entry.type] = DIRTY_TRACKING_TYPE;
  entry[Entry.granularityBits] = 31 - Math.clz32(bitmap.granularityBytes);
  entry.writeUInt16BE(entry.write(bitmap.name, Entry.bytes), Entry.nameLength);
  return decodeEntry(entry);
}

export function markedInUse(bitmap: StoredBitmap): StoredBitmap {
  const entry = Buffer.from(bitmap.entry);
  entry.writeInt32BE(entry.readInt32BE(Entry.flags) | Flag.inUse, Entry.flags);
  return decodeEntry(entry);
}

function decodeEntry(entry: Buffer): StoredBitmap {
  const nameStart = Entry.bytes + entry.readUInt32BE(Entry.extraLength);
  const flags = entry.readUInt32BE(Entry.flags);
  const granularityBits = entry[Entry.granularityBits]!;
  return {
    name: entry.toString('utf8', nameStart, nameStart + entry.readUInt16BE(Entry.nameLength)),
    tableOffset: readU64BE(entry, Entry.tableOffset),
    tableEntryCount: entry.readUInt32BE(Entry.tableEntryCount),
    granularityBytes: 2 ** granularityBits,
    inUse: (flags & Flag.inUse) !== 0,
    auto: (flags & Flag.auto) !== 0,
    isUnderstood:
      entry[Entry.type] === DIRTY_TRACKING_TYPE &&
      nameStart === Entry.bytes &&
      (flags & ~(Flag.inUse | Flag.auto | Flag.extraDataCompatible)) === 0 &&
      granularityBits >= GranularityBits.least &&
      granularityBits <= GranularityBits.most,
    entry,
  };
}
