// The checks made on opening. They write nothing, and read all L2 tables only when something looks amiss.
import { CorruptImageError } from '../../block/image-file.js';
import { findEncryptionHeader } from './encryption-pointer.js';
import { hasHostCluster, readL2Entry } from './entries.js';
import { POINTER_BYTES } from './geometry.js';
import { Limit } from './header.js';
import type { OpenImage } from './image.js';
import { PointerTable } from './pointer-table.js';
import type { Refcounts } from './refcounts.js';
import { readSnapshots } from './snapshots.js';

/** Enough for the largest L1 and refcount tables, full, with as much again for snapshots. */
const MAX_METADATA_CLUSTERS = 10_000_000;
const REPAIR_HINT = 'Repair it with "engine img check -r all", or open it read-only';

export async function readL1Table(image: OpenImage): Promise<PointerTable> {
  const { l1Offset, l1EntryCount } = image.header;
  claim(image, 'header', 0, 1);
  return readPointers(image, 'L1 table', l1Offset, l1EntryCount * POINTER_BYTES, 'L2 table');
}

export function readRefcountTable(image: OpenImage): Promise<PointerTable> {
  const { header, geometry } = image;
  const length = header.refcountTableClusters * geometry.clusterBytes;
  return readPointers(image, 'refcount table', header.refcountTableOffset, length, 'refcount block');
}

/** Protects the structures that a writer never touches. */
export async function claimOtherMetadata(image: OpenImage): Promise<void> {
  const { file, header } = image;
  const luks = findEncryptionHeader(file, header);
  if (luks !== undefined) claim(image, 'LUKS header', luks.offset, luks.length);
  const { snapshots, tableBytes } = await readSnapshots(file, header);
  claim(image, 'snapshot table', header.snapshotsOffset, tableBytes);
  for (const { l1Offset, l1EntryCount } of snapshots) {
    if (l1EntryCount * POINTER_BYTES > Limit.l1Bytes)
      throw new CorruptImageError(file, "a snapshot's L1 table is too large");
    claim(image, "snapshot's L1 table", l1Offset, l1EntryCount * POINTER_BYTES);
  }
}

/** Returns the cluster after the last one in use, once sure that no data lies beyond it or beyond the file's end. */
export async function findFrontier(
  image: OpenImage,
  l1: PointerTable,
  refcounts: Refcounts,
): Promise<number> {
  const { geometry, file, nodes } = image;
  const frontier = await refcounts.findEnd();
  for (const cluster of image.metadata) {
    if (cluster >= frontier)
      throw new CorruptImageError(file, `its refcounts miss some of its own tables. ${REPAIR_HINT}`);
  }
  // A crash leaves such a mismatch harmlessly. So do truncation and lost refcounts, which writing would make worse.
  const endsInTable = frontier === geometry.clustersFor(file.size) && image.metadata.has(frontier - 1);
  const usedBytes = frontier * geometry.clusterBytes;
  const isShort = file.size < usedBytes && !endsInTable;
  if (isShort || (file.size > usedBytes && nodes.file.resizable)) await checkDataInside(image, l1, usedBytes);
  return frontier;
}

/** For a read-only image, whose refcounts do not matter except as a sign that the file was cut short. */
export async function checkNotTruncated(
  image: OpenImage,
  l1: PointerTable,
  readRefcounts: () => Promise<Refcounts>,
): Promise<void> {
  let frontier = Infinity;
  try {
    frontier = await (await readRefcounts()).findEnd();
  } catch (error) {
    if (!(error instanceof CorruptImageError)) throw error;
  }
  if (frontier > image.geometry.clustersFor(image.file.size)) await checkDataInside(image, l1, Infinity);
}

async function readPointers(
  image: OpenImage,
  name: string,
  offset: number,
  length: number,
  target: string,
): Promise<PointerTable> {
  claim(image, name, offset, length);
  const table = new PointerTable(offset, await image.file.read(offset, length));
  let count = 0;
  for (const [, pointer] of table.entries()) {
    claim(image, target, pointer, image.geometry.clusterBytes);
    // Without this, many pointers to one cluster would make a small file slow to check.
    if (++count > image.geometry.clustersFor(image.file.size))
      throw new CorruptImageError(image.file, `its ${name} repeats itself`);
  }
  return table;
}

/** Checks where a structure lies and, in a writable image, records that no other may lie there. */
export function claim(image: OpenImage, name: string, offset: number, length: number): void {
  if (length === 0) return;
  const refuse = (problem: string): never => {
    throw new CorruptImageError(image.file, `its ${name} at offset ${offset} ${problem}`);
  };
  if (!image.geometry.isClusterAligned(offset)) refuse('is not aligned to a cluster');
  if (offset + length > image.file.size) refuse('lies past the end of the file, which may be truncated');
  if (!image.writable) return;
  if (image.holdsMetadata(offset, length)) refuse(`overlaps another table. ${REPAIR_HINT}`);
  if (image.metadata.size > MAX_METADATA_CLUSTERS)
    refuse(`is beyond the limit of ${MAX_METADATA_CLUSTERS} clusters of tables`);
  image.noteMetadata(offset, length);
}

async function checkDataInside(image: OpenImage, l1: PointerTable, usedBytes: number): Promise<void> {
  const { geometry, file, header, nodes } = image;
  if (nodes.dataFile !== undefined) return;
  for (const [index, tableOffset] of l1.entries()) {
    const table = await file.read(tableOffset, geometry.clusterBytes);
    for (let position = 0; position < geometry.l2EntryCount; position++) {
      const entry = readL2Entry(geometry, table, position * geometry.l2EntryBytes);
      if (entry.compressedBytes === 0 && !hasHostCluster(entry)) continue;
      const guestOffset = index * geometry.l2SpanBytes + position * geometry.clusterBytes;
      const neededBytes = Math.min(
        (32 - Math.clz32(entry.allocated)) * geometry.subclusterBytes,
        header.size - guestOffset,
      );
      if (entry.hostOffset + Math.max(1, neededBytes) > file.size) {
        throw new CorruptImageError(file, `it is truncated, and lacks the data for offset ${guestOffset}`);
      }
      if (entry.hostOffset >= usedBytes)
        throw new CorruptImageError(
          file,
          `its refcounts miss the data for offset ${guestOffset}. ${REPAIR_HINT}`,
        );
    }
  }
}
