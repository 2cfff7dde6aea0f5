// The 64-bit entries of the L1, L2 and refcount tables, handled as two 32-bit halves.
import { type Geometry, SECTOR_BYTES } from './geometry.js';

const TWO_TO_32 = 2 ** 32;
const High = {
  copied: 0x8000_0000,
  compressed: 0x4000_0000,
  flags: 0xc000_0000,
  offset: 0x00ff_ffff,
} as const;
const Low = { zero: 1, flags: 0x1ff } as const;
/** The second half of an extended L2 entry. */
const Bitmap = { zero: 8, allocated: 12 } as const;

/** The offset in an entry of the L1 table or of the refcount table. 0 means none. */
export function pointerOffset(table: Buffer, at: number): number {
  const low = table.readUInt32BE(at + 4);
  return (table.readUInt32BE(at) & High.offset) * TWO_TO_32 + (low - (low & Low.flags));
}

/** Whether an L1 or L2 entry says that its cluster has a refcount of exactly 1, and so may be changed in place. */
export function isCopied(table: Buffer, at: number): boolean {
  return (table.readUInt32BE(at) & High.copied) !== 0;
}

export function writePointer(table: Buffer, at: number, offset: number, copied: boolean): void {
  table.writeUInt32BE(Math.floor(offset / TWO_TO_32) + (copied ? High.copied : 0), at);
  table.writeUInt32BE(offset % TWO_TO_32, at + 4);
}

/** An L2 entry. A standard one is treated as having a single subcluster. */
export interface L2Entry {
  /** The cluster, or the first byte of compressed data. 0 means none, except when `copied` in a data file. */
  hostOffset: number;
  copied: boolean;
  /** Not 0 for a compressed cluster: the data ends within this many bytes. */
  compressedBytes: number;
  /** A bit for each subcluster whose data is in the host cluster. */
  allocated: number;
  /** A bit for each subcluster that reads as zeroes. */
  zero: number;
}

export const EMPTY_ENTRY: Readonly<L2Entry> = {
  hostOffset: 0,
  copied: false,
  compressedBytes: 0,
  allocated: 0,
  zero: 0,
};

export function hasHostCluster(entry: L2Entry): boolean {
  return entry.compressedBytes === 0 && (entry.hostOffset !== 0 || entry.copied);
}

/** The bits of subclusters `first` to `end`, exclusive, as a signed 32-bit mask. */
export function subclusterMask(first: number, end: number): number {
  return first >= end ? 0 : (-1 << first) & (-1 >>> (32 - end));
}

export function readL2Entry(geometry: Geometry, table: Buffer, at: number): L2Entry {
  const high = table.readUInt32BE(at);
  const low = table.readUInt32BE(at + 4);
  const copied = (high & High.copied) !== 0;
  if (high & High.compressed) {
    const split = compressedSplit(geometry);
    const fields = high & ~High.flags;
    const hostOffset = (fields % split) * TWO_TO_32 + low;
    const compressedBytes = (Math.floor(fields / split) + 1) * SECTOR_BYTES - (low % SECTOR_BYTES);
    return { hostOffset, copied, compressedBytes, allocated: 0, zero: 0 };
  }
  const hostOffset = pointerOffset(table, at);
  if (geometry.extendedL2) {
    const [allocated, zero] = [table.readInt32BE(at + Bitmap.allocated), table.readInt32BE(at + Bitmap.zero)];
    return { hostOffset, copied, compressedBytes: 0, allocated, zero };
  }
  const zero = low & Low.zero;
  return {
    hostOffset,
    copied,
    compressedBytes: 0,
    allocated: zero === 0 && (hostOffset !== 0 || copied) ? 1 : 0,
    zero,
  };
}

export function writeL2Entry(geometry: Geometry, table: Buffer, at: number, entry: L2Entry): void {
  const { hostOffset, compressedBytes } = entry;
  writePointer(table, at, hostOffset, entry.copied);
  if (compressedBytes > 0) {
    const extraSectors = Math.ceil(((hostOffset % SECTOR_BYTES) + compressedBytes) / SECTOR_BYTES) - 1;
    table.writeUInt32BE(
      table.readUInt32BE(at) + High.compressed + extraSectors * compressedSplit(geometry),
      at,
    );
  }
  if (geometry.extendedL2) {
    table.writeInt32BE(entry.allocated, at + Bitmap.allocated);
    table.writeInt32BE(entry.zero, at + Bitmap.zero);
  } else if (entry.zero !== 0) {
    table[at + 7]! |= Low.zero;
  }
}

/** What is wrong with an entry in itself, if anything. */
export function findEntryProblem(
  geometry: Geometry,
  entry: L2Entry,
  image: { version: number; hasDataFile: boolean },
): string | undefined {
  if (entry.compressedBytes > 0)
    return image.hasDataFile ? 'is compressed, in an image with a data file' : undefined;
  if (!geometry.isClusterAligned(entry.hostOffset)) return 'is not aligned to a cluster';
  if (entry.copied && entry.hostOffset === 0 && !image.hasDataFile) return 'points to the header';
  if (entry.zero !== 0 && image.version === 2) return 'has the zero flag, which version 2 lacks';
  if ((entry.allocated & entry.zero) !== 0) return 'has a subcluster that is both allocated and zero';
  if (entry.allocated !== 0 && !hasHostCluster(entry)) return 'has allocated subclusters but no cluster';
  return undefined;
}

/** A compressed entry's sector count starts at bit 62 - (clusterBits - 8). This is that bit's value in the high half. */
function compressedSplit({ clusterBits }: Geometry): number {
  return 1 << (62 - (clusterBits - 8) - 32);
}
