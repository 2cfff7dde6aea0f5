// The table of blocks. After each chunk of entries for blocks comes one for that chunk's bitmap of sectors.
import { randomUUID } from 'node:crypto';
import { ABSENT, ZERO } from '../../block/appended/layout.js';
import type { AppendedSpec } from '../../block/appended/spec.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { Kind } from '../../block/mapped/format.js';
import type { BlockNode } from '../../block/node.js';
import { alignUp } from '../../block/offsets.js';
import type { BitmapSpec } from '../differencing/sector-bitmaps.js';
import { type Header, MIB, updateHeader } from './header.js';
import { LogWriter } from './log-writer.js';
import type { Metadata } from './metadata.js';

export const ENTRY_BYTES = 8;
/** An entry is an offset, a multiple of 1 MiB, with one of these in its low bits. */
export const State = { absent: 0, undefined: 1, zero: 2, unmapped: 3, present: 6, partlyPresent: 7 } as const;
const STATE_MASK = 7;
const BITMAP_BYTES = MIB;
const TWO_TO_32 = 2 ** 32;

type Shape = Pick<Metadata, 'blockBytes' | 'sectorBytes'>;

export function blocksPerChunk({ blockBytes, sectorBytes }: Shape): number {
  return (8 * BITMAP_BYTES * sectorBytes) / blockBytes;
}

function stateAt(bytes: Buffer, at: number): number {
  return bytes[at]! & STATE_MASK;
}

function offsetAt(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at + 4) * TWO_TO_32 + Math.floor(bytes.readUInt32LE(at) / MIB) * MIB;
}

export function encodeEntry(bytes: Buffer, at: number, state: number, offset: number): void {
  bytes.writeUInt32LE((offset % TWO_TO_32) + state, at);
  bytes.writeUInt32LE(Math.floor(offset / TWO_TO_32), at + 4);
}

export function specOf(metadata: Metadata): AppendedSpec {
  const { size, blockBytes, regions, table, parent } = metadata;
  const chunkBlocks = blocksPerChunk(metadata);
  return {
    size,
    blockBytes,
    regions,
    table: {
      root: table.offset,
      entryBytes: ENTRY_BYTES,
      entryCount: table.length / ENTRY_BYTES,
      entryOf: (block) => block + Math.floor(block / chunkBlocks),
      decode(bytes, at) {
        const state = stateAt(bytes, at);
        if (state <= State.unmapped) return state === State.absent ? ABSENT : ZERO;
        const isData = state === State.present || (state === State.partlyPresent && parent !== undefined);
        return isData ? { kind: Kind.data, hostOffset: offsetAt(bytes, at) } : undefined;
      },
    },
  };
}

/** For an image with no parent, whose log is empty. */
export function writableSpecOf(
  node: BlockNode,
  file: ImageFile,
  header: Header,
  metadata: Metadata,
): AppendedSpec {
  const spec = specOf(metadata);
  const log = new LogWriter(file, header);
  const originalBytes = file.size;
  // Hyper-V keeps the room of a block that was trimmed, to use it again. Every entry is decoded before any write.
  let keptEnd = 0;
  return {
    ...spec,
    table: {
      ...spec.table,
      decode(bytes, at) {
        const offset = stateAt(bytes, at) <= State.unmapped ? offsetAt(bytes, at) : 0;
        if (offset > 0 && offset < originalBytes) keptEnd = Math.max(keptEnd, offset + spec.blockBytes);
        return spec.table.decode(bytes, at);
      },
    },
    append: {
      encode: (bytes, at, hostOffset) => {
        encodeEntry(bytes, at, State.present, hostOffset);
      },
      align: (offset) => alignUp(Math.max(offset, keptEnd), MIB),
      limitBytes: Number.MAX_SAFE_INTEGER,
      begin: () => updateHeader(file, header, { dataWriteGuid: randomUUID() }),
      // Blocks are large and often nearly empty, so their room is not set aside.
      makeRoom: (_start, end) => node.grow(end),
      beforeTables(usedBytes) {
        log.usedBytes = usedBytes;
        return Promise.resolve();
      },
      writeTables: (writes) => log.write(writes),
      finish: () => log.close(),
    },
  };
}

export function bitmapSpecOf(file: ImageFile, metadata: Metadata): BitmapSpec {
  const { table, sectorBytes, blockBytes } = metadata;
  const chunkBlocks = blocksPerChunk(metadata);
  return {
    sectorBytes,
    maskOf: (sector) => 1 << sector,
    locate(block, _dataOffset, peek) {
      const chunk = Math.floor(block / chunkBlocks);
      const own = peek(table.offset + (block + chunk) * ENTRY_BYTES);
      if (own === undefined) return undefined;
      if (stateAt(own, 0) === State.present) return null;
      const missing = (): Error =>
        new CorruptImageError(file, `it lacks the bitmap of sectors for offset ${block * blockBytes}`);
      const at = (chunk * (chunkBlocks + 1) + chunkBlocks) * ENTRY_BYTES;
      if (at >= table.length) return missing();
      const entry = peek(table.offset + at);
      if (entry === undefined) return undefined;
      const offset = offsetAt(entry, 0);
      if (stateAt(entry, 0) !== State.present || offset === 0 || offset + BITMAP_BYTES > file.size)
        return missing();
      return offset + (block % chunkBlocks) * (BITMAP_BYTES / chunkBlocks);
    },
  };
}
