import { crc32 } from 'node:zlib';
import type { ImageFile } from '../../block/image-file.js';
import type { Partition, PartitionTable } from './table.js';

/** Numbers are little-endian. */
const Header = {
  length: 12,
  checksum: 16,
  ownSector: 24,
  otherSector: 32,
  firstUsableSector: 40,
  lastUsableSector: 48,
  entriesSector: 72,
  entryCount: 80,
  entryBytes: 84,
  entriesChecksum: 88,
  bytes: 92,
} as const;
const Entry = { typeBytes: 16, firstSector: 32, lastSector: 40, bytes: 128 } as const;
const SIGNATURE = 'EFI PART';
const PRIMARY_SECTOR = 1;
const MAX_ENTRIES_BYTES = 1024 * 1024;

function readU64(bytes: Buffer, offset: number): number {
  return Number(bytes.readBigUInt64LE(offset));
}

/** By the first copy or, if that is damaged, by the spare. Undefined if neither is intact. */
export async function readGpt(disk: ImageFile, sectorBytes: number): Promise<PartitionTable | undefined> {
  const header = await readHeader(disk, PRIMARY_SECTOR, sectorBytes);
  const table = header && (await readEntries(disk, header, sectorBytes));
  if (table !== undefined) return table;
  const sector = header ? readU64(header, Header.otherSector) : Math.floor(disk.size / sectorBytes) - 1;
  const spareHeader = await readHeader(disk, sector, sectorBytes);
  const spare = spareHeader && (await readEntries(disk, spareHeader, sectorBytes));
  return spare && { ...spare, warning: `${disk.name} has a damaged GPT, so its spare copy is used` };
}

async function readHeader(disk: ImageFile, sector: number, sectorBytes: number): Promise<Buffer | undefined> {
  if (sector < PRIMARY_SECTOR) return undefined;
  const header = await disk.read(sector * sectorBytes, sectorBytes);
  const [length, checksum] = [header.readUInt32LE(Header.length), header.readUInt32LE(Header.checksum)];
  header.writeUInt32LE(0, Header.checksum);
  const isIntact =
    header.toString('latin1', 0, SIGNATURE.length) === SIGNATURE &&
    length >= Header.bytes &&
    length <= sectorBytes &&
    crc32(header.subarray(0, length)) === checksum &&
    readU64(header, Header.ownSector) === sector;
  return isIntact ? header : undefined;
}

async function readEntries(
  disk: ImageFile,
  header: Buffer,
  sectorBytes: number,
): Promise<PartitionTable | undefined> {
  const [count, entryBytes] = [
    header.readUInt32LE(Header.entryCount),
    header.readUInt32LE(Header.entryBytes),
  ];
  if (entryBytes < Entry.bytes || count * entryBytes > MAX_ENTRIES_BYTES) return undefined;
  const entries = await disk.read(readU64(header, Header.entriesSector) * sectorBytes, count * entryBytes);
  if (crc32(entries) !== header.readUInt32LE(Header.entriesChecksum)) return undefined;
  const partitions: Partition[] = [];
  for (let index = 0; index < count; index++) {
    const entry = entries.subarray(index * entryBytes);
    if (entry.subarray(0, Entry.typeBytes).every((byte) => byte === 0)) continue;
    const [first, last] = [readU64(entry, Entry.firstSector), readU64(entry, Entry.lastSector)];
    partitions.push({
      number: index + 1,
      offset: first * sectorBytes,
      size: (last + 1 - first) * sectorBytes,
    });
  }
  const reserved = [
    { offset: 0, size: readU64(header, Header.firstUsableSector) * sectorBytes },
    { offset: (readU64(header, Header.lastUsableSector) + 1) * sectorBytes, size: Infinity },
  ];
  return { partitions, reserved };
}
