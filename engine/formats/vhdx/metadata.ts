// The region table, and the metadata region that it leads to.
import { EngineError } from '../../../config/errors.js';
import type { Region } from '../../block/appended/spec.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { decodeUtf16 } from '../differencing/parent.js';
import { readGuid } from '../guid.js';
import { hasMagic, type Header, isSealed, KIB, MIB, readU64 } from './header.js';

export const TABLE_BYTES = 64 * KIB;
export const REGION_TABLE_OFFSETS = [192 * KIB, 256 * KIB] as const;
export const MAX_DISK_BYTES = 64 * 1024 ** 4;
export const MAX_BLOCK_BYTES = 256 * MIB;
const MAX_ENTRY_COUNT = 2047;

export const RegionTable = { magic: 'regi', count: 8, entries: 16 } as const;
export const RegionEntry = { offset: 16, length: 24, flags: 28, bytes: 32, required: 1 } as const;
export const RegionGuid = {
  blocks: '2dc27766-f623-4200-9d64-115e9bfd4a08',
  metadata: '8b7ca206-4790-4b9a-b8fe-575f050f886e',
} as const;

export const ItemTable = { magic: 'metadata', count: 10, entries: 32 } as const;
export const ItemEntry = { offset: 16, length: 20, flags: 24, bytes: 32 } as const;
export const ItemFlag = { user: 1, virtualDisk: 2, required: 4 } as const;
export const ItemGuid = {
  'file parameters': 'caa16737-fa36-4d43-b3b6-33f0aa44e76b',
  'disk size': '2fa54224-cd1b-4876-b211-5dbed83bf4b8',
  'disk identifier': 'beca12ab-b2e6-4523-93ef-c309e000c746',
  'logical sector size': '8141bf1d-a96f-4709-ba47-f233a8faab5f',
  'physical sector size': 'cda348c7-445d-4471-9cc9-e9885251c556',
  'parent locator': 'a8d35f2d-b30b-454d-abf7-d3d84834ab0c',
} as const;
export type ItemName = keyof typeof ItemGuid;

export const Parameters = { blockBytes: 0, flags: 4, bytes: 8, keepsBlocks: 1, hasParent: 2 } as const;

const Locator = {
  guid: 'b04aefb7-d19e-4a81-b789-25b8e9445913',
  count: 18,
  entries: 20,
  maxCount: 64,
} as const;
const LocatorEntry = { keyOffset: 0, valueOffset: 4, keyLength: 8, valueLength: 10, bytes: 12 } as const;
/** In the order in which Hyper-V tries them. */
const PATH_KEYS = ['relative_path', 'volume_path', 'absolute_win32_path'];
const IDENTITY_KEYS = ['parent_linkage', 'parent_linkage2'];

export interface Metadata {
  size: number;
  blockBytes: number;
  sectorBytes: number;
  /** The region of the table of blocks. */
  table: Region;
  /** Everything else that has a fixed place. */
  regions: Region[];
  /** The parent's `dataWriteGuid` is one of `guids`. */
  parent: { guids: string[]; names: string[] } | undefined;
}

export function isBlockSize(bytes: number): boolean {
  return bytes >= MIB && bytes <= MAX_BLOCK_BYTES && Number.isInteger(Math.log2(bytes));
}

function entriesOf(
  file: ImageFile,
  bytes: Buffer,
  start: number,
  count: number,
  entryBytes: number,
): Buffer[] {
  if (count > MAX_ENTRY_COUNT) throw new CorruptImageError(file, `one of its tables claims ${count} entries`);
  return Array.from({ length: count }, (_, index) => bytes.subarray(start + index * entryBytes));
}

function unsupported(file: ImageFile, what: string): EngineError {
  return new EngineError('ENOTSUP', `${file.name} needs ${what}, which is not supported.`);
}

/** By GUID. */
async function readRegions(file: ImageFile): Promise<Map<string, Region>> {
  const copies = await Promise.all(REGION_TABLE_OFFSETS.map((offset) => file.read(offset, TABLE_BYTES)));
  const bytes = copies.find((copy) => isSealed(copy, RegionTable.magic));
  if (bytes === undefined)
    throw new CorruptImageError(file, 'neither of its region tables has the right checksum');
  const regions = new Map<string, Region>();
  const count = bytes.readUInt32LE(RegionTable.count);
  for (const entry of entriesOf(file, bytes, RegionTable.entries, count, RegionEntry.bytes)) {
    const guid = readGuid(entry, 0);
    const known = Object.entries(RegionGuid).find(([, its]) => its === guid)?.[0];
    const name = known === undefined ? `the region ${guid}` : `the ${known} region`;
    const [offset, length] = [readU64(entry, RegionEntry.offset), entry.readUInt32LE(RegionEntry.length)];
    if (known === undefined && entry.readUInt32LE(RegionEntry.flags) & RegionEntry.required)
      throw unsupported(file, name);
    if (regions.has(guid) || offset % MIB !== 0 || length % MIB !== 0)
      throw new CorruptImageError(file, `the entry for ${name} is not valid`);
    if (offset + length > file.size)
      throw new CorruptImageError(file, `it is truncated: ${name} lies past the end of the file`);
    regions.set(guid, { name, offset, length });
  }
  return regions;
}

function checkApart(file: ImageFile, regions: Region[]): void {
  const sorted = regions.filter(({ length }) => length > 0).sort((a, b) => a.offset - b.offset);
  for (const [index, { name, offset, length }] of sorted.entries()) {
    const next = sorted[index + 1];
    if (next !== undefined && next.offset < offset + length)
      throw new CorruptImageError(file, `${next.name} overlaps ${name}`);
  }
}

/** Returns a function that reads an item of at least some length. */
async function readItems(
  file: ImageFile,
  region: Region,
): Promise<(name: ItemName, leastBytes: number) => Promise<Buffer>> {
  const bytes = await file.read(region.offset, TABLE_BYTES);
  if (!hasMagic(bytes, ItemTable.magic)) throw new CorruptImageError(file, 'its metadata table is missing');
  const entries = new Map<string, Buffer>();
  const count = bytes.readUInt16LE(ItemTable.count);
  for (const entry of entriesOf(file, bytes, ItemTable.entries, count, ItemEntry.bytes)) {
    const [guid, flags] = [readGuid(entry, 0), entry.readUInt32LE(ItemEntry.flags)];
    if ((flags & ItemFlag.user) === 0 && Object.values<string>(ItemGuid).includes(guid))
      entries.set(guid, entry);
    else if (flags & ItemFlag.required) throw unsupported(file, `the metadata item ${guid}`);
  }
  return async (name, leastBytes) => {
    const entry = entries.get(ItemGuid[name]);
    if (entry === undefined) throw new CorruptImageError(file, `its metadata lacks the ${name}`);
    const [offset, length] = [entry.readUInt32LE(ItemEntry.offset), entry.readUInt32LE(ItemEntry.length)];
    if (offset < TABLE_BYTES || length < leastBytes || length > MIB || offset + length > region.length)
      throw new CorruptImageError(file, `the metadata entry for its ${name} is not valid`);
    return file.read(region.offset + offset, length);
  };
}

function parseLocator(file: ImageFile, bytes: Buffer): NonNullable<Metadata['parent']> {
  const guid = readGuid(bytes, 0);
  if (guid !== Locator.guid) throw unsupported(file, `a parent of the type ${guid}`);
  const count = bytes.readUInt16LE(Locator.count);
  if (count > Locator.maxCount || Locator.entries + count * LocatorEntry.bytes > bytes.length)
    throw new CorruptImageError(file, `its parent locator claims ${count} entries`);
  const values = new Map<string, string>();
  for (const entry of entriesOf(file, bytes, Locator.entries, count, LocatorEntry.bytes)) {
    const text = (offsetField: number, lengthField: number): string =>
      decodeUtf16(
        bytes.subarray(entry.readUInt32LE(offsetField)).subarray(0, entry.readUInt16LE(lengthField)),
      );
    values.set(
      text(LocatorEntry.keyOffset, LocatorEntry.keyLength),
      text(LocatorEntry.valueOffset, LocatorEntry.valueLength),
    );
  }
  const pick = (keys: string[]): string[] => keys.flatMap((key) => values.get(key) || []);
  const names = pick(PATH_KEYS);
  const guids = pick(IDENTITY_KEYS).map((text) => text.replace(/[{}]/g, '').toLowerCase());
  if (names.length === 0 || guids.length === 0)
    throw new CorruptImageError(file, 'its parent locator lacks the name or the identity of the parent');
  return { guids, names };
}

/** `file` shows the log as replayed. */
export async function readMetadata(file: ImageFile, { logOffset, logBytes }: Header): Promise<Metadata> {
  const listed = await readRegions(file);
  const [table, items] = [listed.get(RegionGuid.blocks), listed.get(RegionGuid.metadata)];
  if (table === undefined || items === undefined)
    throw new CorruptImageError(file, `it has no ${table === undefined ? 'blocks' : 'metadata'} region`);
  const regions = [
    { name: 'the headers', offset: 0, length: MIB },
    { name: 'the log', offset: logOffset, length: logBytes },
    ...listed.values(),
  ];
  checkApart(file, regions);
  const item = await readItems(file, items);
  const parameters = await item('file parameters', Parameters.bytes);
  const blockBytes = parameters.readUInt32LE(Parameters.blockBytes);
  const size = readU64(await item('disk size', 8), 0);
  const sectorBytes = (await item('logical sector size', 4)).readUInt32LE();
  if (!isBlockSize(blockBytes))
    throw new CorruptImageError(
      file,
      `its block size, ${blockBytes}, is not a power of two from 1 to 256 MiB`,
    );
  if (sectorBytes !== 512 && sectorBytes !== 4096)
    throw new CorruptImageError(file, `its sector size, ${sectorBytes}, is neither 512 nor 4096`);
  if (size > MAX_DISK_BYTES || size % sectorBytes !== 0)
    throw new CorruptImageError(file, `its size, ${size} bytes, is not whole sectors up to 64 TiB`);
  const hasParent = (parameters.readUInt32LE(Parameters.flags) & Parameters.hasParent) !== 0;
  const parent = hasParent ? parseLocator(file, await item('parent locator', Locator.entries)) : undefined;
  return {
    size,
    blockBytes,
    sectorBytes,
    table,
    regions: regions.filter((region) => region !== table),
    parent,
  };
}
