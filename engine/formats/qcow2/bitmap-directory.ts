import { CorruptImageError, type ImageFile, readU64BE } from '../../block/image-file.js';
import { alignUp } from '../../block/offsets.js';
import { Autoclear, ExtensionType, findExtension, type Header } from './header.js';

const Extension = { count: 0, directoryBytes: 8, directoryOffset: 16, bytes: 24 } as const;
/** An entry of the directory. Its extra data and its name follow, and padding to 8 bytes. */
const Entry = {
  tableOffset: 0,
  tableEntryCount: 8,
  flags: 12,
  granularityBits: 17,
  nameLength: 18,
  extraLength: 20,
  bytes: 24,
} as const;
const Flag = { inUse: 1, auto: 2 } as const;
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
    const flags = rest.readUInt32BE(Entry.flags);
    bitmaps.push({
      name: rest.toString('utf8', nameStart, nameEnd),
      tableOffset: readU64BE(rest, Entry.tableOffset),
      tableEntryCount: rest.readUInt32BE(Entry.tableEntryCount),
      granularityBytes: 2 ** rest[Entry.granularityBits]!,
      inUse: (flags & Flag.inUse) !== 0,
      auto: (flags & Flag.auto) !== 0,
    });
    rest = rest.subarray(alignUp(nameEnd, 8));
  }
  return { offset, length, bitmaps };
}
