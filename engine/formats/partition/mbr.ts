import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import type { PartitionTable } from './table.js';

const BootRecord = { entries: 446, entryCount: 4, signature: 510, bytes: 512 } as const;
const Entry = { status: 0, type: 4, firstSector: 8, sectorCount: 12, bytes: 16 } as const;
const SIGNATURE = 0xaa55;
const STATUSES = [0, 0x80];
const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
export const GPT_TYPE = 0xee;
const FIRST_LOGICAL_NUMBER = 5;
const MAX_LINKS = 256;

export interface MbrEntry {
  number: number;
  type: number;
  firstSector: number;
  sectorCount: number;
}

/** The entries in use, or undefined if no boot record lies there. */
export async function readBootRecord(disk: ImageFile, offset: number): Promise<MbrEntry[] | undefined> {
  const bytes = await disk.read(offset, BootRecord.bytes);
  const entries = Array.from({ length: BootRecord.entryCount }, (_, index) =>
    bytes.subarray(BootRecord.entries + index * Entry.bytes),
  );
  // A file system's boot sector has the same signature, with code where the entries would be.
  if (bytes.readUInt16LE(BootRecord.signature) !== SIGNATURE) return undefined;
  if (entries.some((entry) => !STATUSES.includes(entry[Entry.status]!))) return undefined;
  return entries
    .map((entry, index) => ({
      number: index + 1,
      type: entry[Entry.type]!,
      firstSector: entry.readUInt32LE(Entry.firstSector),
      sectorCount: entry.readUInt32LE(Entry.sectorCount),
    }))
    .filter(({ sectorCount }) => sectorCount > 0);
}

function isExtended({ type }: MbrEntry): boolean {
  return EXTENDED_TYPES.includes(type);
}

/** An MBR does not record its sector size. Only an extended partition shows it, by where its first record lies. */
export async function guessSectorBytes(
  disk: ImageFile,
  primaries: MbrEntry[],
  candidates: number[],
): Promise<number> {
  const extended = primaries.find(isExtended);
  for (const sectorBytes of candidates) {
    if (extended && (await readBootRecord(disk, extended.firstSector * sectorBytes))) return sectorBytes;
  }
  return candidates[0]!;
}

export async function readMbr(
  disk: ImageFile,
  primaries: MbrEntry[],
  sectorBytes: number,
): Promise<PartitionTable> {
  const table: PartitionTable = { partitions: [], reserved: [{ offset: 0, size: sectorBytes }] };
  const add = (entry: MbrEntry, number: number, base: number): void => {
    const [offset, size] = [(base + entry.firstSector) * sectorBytes, entry.sectorCount * sectorBytes];
    table.partitions.push({ number, offset, size, isContainer: isExtended(entry) });
  };
  for (const entry of primaries) add(entry, entry.number, 0);
  let number = FIRST_LOGICAL_NUMBER;
  for (const { firstSector } of primaries.filter(isExtended)) {
    for (let sector: number | undefined = firstSector; sector !== undefined;) {
      const offset: number = sector * sectorBytes;
      if (table.reserved.length > MAX_LINKS || table.reserved.some((record) => record.offset === offset))
        throw new CorruptImageError(
          disk,
          `its chain of logical partitions loops, or is longer than ${MAX_LINKS}`,
        );
      table.reserved.push({ offset, size: sectorBytes });
      const entries = await readBootRecord(disk, offset);
      if (entries === undefined)
        table.warning = `${disk.name} has no valid record of logical partitions at offset ${offset}`;
      // A partition counts from its own record, and a link from the start of the extended partition.
      for (const entry of entries ?? []) if (!isExtended(entry)) add(entry, number++, sector);
      const link = entries?.find(isExtended);
      sector = link && firstSector + link.firstSector;
    }
  }
  return table;
}
