import { randomUUID } from 'node:crypto';
import { EngineError } from '../../../config/errors.js';
import { imageFileOf } from '../../block/image-file.js';
import { alignUp } from '../../block/offsets.js';
import type { FormatTools } from '../catalog.js';
import { encodeGuid } from '../guid.js';
import { writeEntries } from '../new-table.js';
import { provideZeroes } from '../preallocate.js';
import {
  Entry,
  ENTRY_BYTES,
  Field,
  HEADER_BYTES,
  ImageType,
  MAGIC,
  MAX_BLOCK_COUNT,
  SECTOR_BYTES,
} from './header.js';
import { checkVdi } from './slots.js';

const BLOCK_BYTES = 1024 * 1024;
/** Keeps blocks on the host's pages. */
const DATA_ALIGNMENT_BYTES = 4096;

export interface VdiCreateOptions {
  size: number;
  /** Every block has its place from the start. */
  static?: boolean;
}

function plan({ size }: VdiCreateOptions): { blockCount: number; dataOffset: number } {
  const blockCount = Math.ceil(size / BLOCK_BYTES);
  if (blockCount > MAX_BLOCK_COUNT)
    throw new EngineError('EFBIG', `A vdi image holds at most ${MAX_BLOCK_COUNT * BLOCK_BYTES} bytes.`);
  return { blockCount, dataOffset: alignUp(HEADER_BYTES + blockCount * ENTRY_BYTES, DATA_ALIGNMENT_BYTES) };
}

function encodeHeader(options: VdiCreateOptions): Buffer {
  const { blockCount, dataOffset } = plan(options);
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes.write('<<< block-engine VDI Disk Image >>>\n');
  bytes.writeUInt16LE(1, Field.majorVersion);
  bytes.writeUInt16LE(1, Field.minorVersion);
  for (const [field, value] of [
    [Field.magic, MAGIC],
    [Field.headerBytes, Field.end - Field.headerBytes],
    [Field.type, options.static ? ImageType.static : ImageType.dynamic],
    [Field.tableOffset, HEADER_BYTES],
    [Field.dataOffset, dataOffset],
    [Field.sectorBytes, SECTOR_BYTES],
    [Field.blockBytes, BLOCK_BYTES],
    [Field.blockCount, blockCount],
    [Field.allocatedCount, options.static ? blockCount : 0],
  ] as const) {
    bytes.writeUInt32LE(value, field);
  }
  bytes.writeBigUInt64LE(BigInt(options.size), Field.size);
  for (const field of [Field.uuid, Field.modificationUuid]) encodeGuid(randomUUID()).copy(bytes, field);
  return bytes;
}

export const vdiTools: FormatTools<VdiCreateOptions> = {
  validate: plan,
  async create({ file: node }, options, buffers) {
    const { blockCount, dataOffset } = plan(options);
    const file = imageFileOf(node!, buffers);
    await provideZeroes(node!, dataOffset + (options.static ? blockCount * BLOCK_BYTES : 0), 'off', buffers);
    await writeEntries(file, HEADER_BYTES, blockCount, ENTRY_BYTES, (bytes, at, block) =>
      bytes.writeUInt32LE(options.static ? block : Entry.absent, at),
    );
    await file.flush();
    await file.write(0, encodeHeader(options));
    await file.flush();
  },
  check: checkVdi,
};
