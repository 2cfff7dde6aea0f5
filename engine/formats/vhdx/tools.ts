import { randomUUID } from 'node:crypto';
import { EngineError } from '../../../config/errors.js';
import { checkAppended } from '../../block/appended/survey.js';
import { type ImageFile, imageFileOf } from '../../block/image-file.js';
import type { CheckReport, RepairMode } from '../../block/image-format.js';
import { alignUp } from '../../block/offsets.js';
import type { FormatTools } from '../catalog.js';
import { encodeGuid, NULL_GUID } from '../guid.js';
import { writeEntries } from '../new-table.js';
import { provideZeroes } from '../preallocate.js';
import { blocksPerChunk, encodeEntry, ENTRY_BYTES, specOf, State } from './blocks.js';
import { FILE_MAGIC, MIB, seal, updateHeader } from './header.js';
import { readImage } from './image.js';
import {
  isBlockSize,
  ItemEntry,
  ItemFlag,
  ItemGuid,
  type ItemName,
  ItemTable,
  MAX_DISK_BYTES,
  Parameters,
  REGION_TABLE_OFFSETS,
  RegionEntry,
  RegionGuid,
  RegionTable,
  TABLE_BYTES,
} from './metadata.js';
import { replayIntoFile } from './replay.js';

const GIB = 1024 * MIB;
const LOG_OFFSET = MIB;
const METADATA_BYTES = MIB;

export interface VhdxCreateOptions {
  size: number;
  subformat?: 'dynamic' | 'fixed';
  /** 0 chooses one by the size. */
  blockBytes?: number;
  logBytes?: number;
  sectorBytes?: number;
  /** Marks the blocks of a dynamic image as zeroes, and not just as absent. Default: on. */
  blockStateZero?: boolean;
}

interface Plan {
  size: number;
  blockBytes: number;
  sectorBytes: number;
  logBytes: number;
  isFixed: boolean;
  entryCount: number;
  metadataOffset: number;
  tableOffset: number;
  dataOffset: number;
}

/** The sizes that qemu-img chooses. */
function defaultBlockBytes(size: number): number {
  if (size > 32 * 1024 * GIB) return 64 * MIB;
  if (size > 100 * GIB) return 32 * MIB;
  return size > GIB ? 16 * MIB : 8 * MIB;
}

function plan(options: VhdxCreateOptions): Plan {
  const { logBytes = MIB, sectorBytes = 512 } = options;
  const blockBytes = options.blockBytes || defaultBlockBytes(options.size);
  if (options.size > MAX_DISK_BYTES) throw new EngineError('EFBIG', 'A vhdx image holds at most 64 TiB.');
  if (!isBlockSize(blockBytes))
    throw new EngineError('EINVAL', 'The block size must be a power of two from 1M to 256M.');
  if (logBytes < MIB || logBytes % MIB !== 0 || logBytes >= 4 * GIB)
    throw new EngineError('EINVAL', 'The log size must be a multiple of 1M, and less than 4G.');
  if (sectorBytes !== 512 && sectorBytes !== 4096)
    throw new EngineError('EINVAL', 'The logical sector size must be 512 or 4096.');
  const size = alignUp(options.size, sectorBytes);
  const blockCount = Math.ceil(size / blockBytes);
  const bitmapCount = Math.floor(Math.max(0, blockCount - 1) / blocksPerChunk({ blockBytes, sectorBytes }));
  const entryCount = blockCount + bitmapCount;
  const metadataOffset = LOG_OFFSET + logBytes;
  const tableOffset = metadataOffset + METADATA_BYTES;
  const dataOffset = tableOffset + alignUp(Math.max(1, entryCount) * ENTRY_BYTES, MIB);
  const isFixed = options.subformat === 'fixed';
  return {
    size,
    blockBytes,
    sectorBytes,
    logBytes,
    isFixed,
    entryCount,
    metadataOffset,
    tableOffset,
    dataOffset,
  };
}

function encodeRegions({ metadataOffset, tableOffset, dataOffset }: Plan): Buffer {
  const regions = [
    [RegionGuid.blocks, tableOffset, dataOffset - tableOffset],
    [RegionGuid.metadata, metadataOffset, METADATA_BYTES],
  ] as const;
  const bytes = Buffer.alloc(TABLE_BYTES);
  bytes.writeUInt32LE(regions.length, RegionTable.count);
  for (const [index, [guid, offset, length]] of regions.entries()) {
    const entry = bytes.subarray(RegionTable.entries + index * RegionEntry.bytes);
    encodeGuid(guid).copy(entry);
    entry.writeBigUInt64LE(BigInt(offset), RegionEntry.offset);
    entry.writeUInt32LE(length, RegionEntry.length);
    entry.writeUInt32LE(RegionEntry.required, RegionEntry.flags);
  }
  return seal(bytes, RegionTable.magic);
}

function words(...values: number[]): Buffer {
  const bytes = Buffer.alloc(4 * values.length);
  for (const [index, value] of values.entries()) bytes.writeUInt32LE(value, 4 * index);
  return bytes;
}

function encodeMetadata({ size, blockBytes, sectorBytes, isFixed }: Plan): Buffer {
  const items: [ItemName, Buffer][] = [
    ['file parameters', words(blockBytes, isFixed ? Parameters.keepsBlocks : 0)],
    ['disk size', words(size % 2 ** 32, Math.floor(size / 2 ** 32))],
    ['disk identifier', encodeGuid(randomUUID())],
    ['logical sector size', words(sectorBytes)],
    ['physical sector size', words(sectorBytes)],
  ];
  const table = Buffer.alloc(TABLE_BYTES);
  table.write(ItemTable.magic);
  table.writeUInt16LE(items.length, ItemTable.count);
  let offset = TABLE_BYTES;
  for (const [index, [name, { length }]] of items.entries()) {
    const entry = table.subarray(ItemTable.entries + index * ItemEntry.bytes);
    encodeGuid(ItemGuid[name]).copy(entry);
    entry.writeUInt32LE(offset, ItemEntry.offset);
    entry.writeUInt32LE(length, ItemEntry.length);
    entry.writeUInt32LE(
      ItemFlag.required | (name === 'file parameters' ? 0 : ItemFlag.virtualDisk),
      ItemEntry.flags,
    );
    offset += length;
  }
  return Buffer.concat([table, ...items.map(([, bytes]) => bytes)]);
}

function writeTable(file: ImageFile, layout: Plan): Promise<void> {
  const chunkEntries = blocksPerChunk(layout) + 1;
  return writeEntries(file, layout.tableOffset, layout.entryCount, ENTRY_BYTES, (bytes, at, entry) => {
    if ((entry + 1) % chunkEntries === 0) return;
    const block = entry - Math.floor(entry / chunkEntries);
    if (layout.isFixed) encodeEntry(bytes, at, State.present, layout.dataOffset + block * layout.blockBytes);
    else encodeEntry(bytes, at, State.zero, 0);
  });
}

async function checkVhdx(file: ImageFile, repair: RepairMode | undefined): Promise<CheckReport> {
  const { header, replay, view, metadata } = await readImage(file);
  const spec = specOf(metadata);
  // What follows the last block may be bitmaps, or room that is kept for blocks. None of it is a leak.
  spec.regions.push({ name: 'the end', offset: view.size, length: 0 });
  const report = await checkAppended(view, spec, undefined);
  if (replay === undefined) return report;
  if (repair !== 'all' || report.corruptions > 0) {
    report.findings.push('The log has not been replayed. A writable open does that, and so does -r all');
    return report;
  }
  await replayIntoFile(file, header, replay);
  return { ...report, corruptionsFixed: 1, findings: ['Replayed the log'] };
}

export const vhdxTools: FormatTools<VhdxCreateOptions> = {
  validate: plan,
  async create({ file: node }, options, buffers) {
    const layout = plan(options);
    const { size, blockBytes, logBytes, isFixed, dataOffset } = layout;
    const file = imageFileOf(node!, buffers);
    await provideZeroes(node!, dataOffset + (isFixed ? alignUp(size, blockBytes) : 0), 'off', buffers);
    if (isFixed || options.blockStateZero !== false) await writeTable(file, layout);
    await file.write(layout.metadataOffset, encodeMetadata(layout));
    for (const offset of REGION_TABLE_OFFSETS) await file.write(offset, encodeRegions(layout));
    await file.write(0, Buffer.concat([Buffer.from(FILE_MAGIC), Buffer.from('block-engine', 'utf16le')]));
    await file.flush();
    const log = { logGuid: NULL_GUID, logOffset: LOG_OFFSET, logBytes };
    await updateHeader(file, { ...log, slot: 1, sequence: 0n, dataWriteGuid: randomUUID() }, {});
  },
  check: checkVhdx,
};
