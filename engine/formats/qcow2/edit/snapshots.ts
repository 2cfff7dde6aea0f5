// Internal snapshots. A snapshot is in the table only while all that it reaches is counted for it and none of that is
// marked COPIED. So a crash leaves at worst leaked clusters, and flags that cause a needless copy.
import { EngineError } from '../../../../config/errors.js';
import { CorruptImageError, writeU64BE } from '../../../block/image-file.js';
import { alignUp } from '../../../block/offsets.js';
import { findEntryProblem, hasHostCluster, readL2Entry, writePointer } from '../entries.js';
import { POINTER_BYTES } from '../geometry.js';
import { Limit, writeHeaderFields } from '../header.js';
import type { OpenImage } from '../image.js';
import { PointerTable } from '../pointer-table.js';
import { MAX_TABLE_BYTES, readSnapshots, SnapshotExtra, SnapshotField } from '../snapshots.js';
import { type ImageParts, type Place, releaseTables, writeTables } from './parts.js';

const EXTRA_BYTES = SnapshotExtra.instructionCount + 8;
const NO_INSTRUCTION_COUNT = -1n;
const ENTRY_ALIGNMENT = 8;

/** A range of the file, each of whose clusters is referred to once. */
interface Reference extends Place {
  isTable: boolean;
}

export async function createSnapshot(parts: ImageParts, name: string): Promise<string> {
  const { image, tables, committer } = parts;
  const { header, file } = image;
  if (image.nodes.dataFile !== undefined)
    throw new EngineError('ENOTSUP', `${file.name} has an external data file, so it cannot hold snapshots.`);
  await committer.flush();
  const { snapshots, entries, place } = await readTable(image);
  const highestId = snapshots.reduce(
    (most, { id }) => (/^\d{1,15}$/.test(id) ? Math.max(most, +id) : most),
    0,
  );
  const id = String(highestId + 1);
  if (
    snapshots.length >= Limit.snapshots ||
    place.length + encodeEntry(image, id, name, 0).length > MAX_TABLE_BYTES
  )
    throw new EngineError('EFBIG', `The snapshot table of ${file.name} is full. Delete a snapshot first.`);
  const l1 = Buffer.alloc(header.l1EntryCount * POINTER_BYTES);
  for (const [index, offset] of tables.pointers.entries())
    writePointer(l1, index * POINTER_BYTES, offset, false);
  const tableOffset = await writeTables(parts, async (write) => {
    const offset = await write(Buffer.concat([...entries, encodeEntry(image, id, name, await write(l1))]));
    await share(parts);
    await setCopiedFlags(parts, () => Promise.resolve(false));
    return offset;
  });
  await switchTable(parts, snapshots.length + 1, tableOffset, place);
  return id;
}

export async function deleteSnapshot(parts: ImageParts, id: string): Promise<void> {
  const { image, refcounts, committer } = parts;
  await committer.flush();
  const { snapshots, entries, place } = await readTable(image);
  const index = snapshots.findIndex((snapshot) => snapshot.id === id);
  const { l1Offset, l1EntryCount } = snapshots[index]!;
  const l1Bytes = l1EntryCount * POINTER_BYTES;
  const l1 = new PointerTable(l1Offset, await image.file.read(l1Offset, l1Bytes));
  // Damage is found before anything changes.
  for (const [, offset] of l1.entries()) await referencesOf(image, offset);
  const tableOffset = await writeTables(parts, (write) => write(Buffer.concat(entries.toSpliced(index, 1))));
  await switchTable(parts, snapshots.length - 1, tableOffset, place);
  releaseTables(parts, [{ offset: l1Offset, length: l1Bytes }]);
  await unshare(parts, l1, Infinity);
  await setCopiedFlags(
    parts,
    async (offset) => (await refcounts.get(image.geometry.clusterAt(offset))) === 1,
  );
  await committer.writeBack();
}

/** The entries come as they are, with their padding, so that what we do not know in them stays. */
async function readTable({ file, header }: OpenImage) {
  const { snapshots, tableBytes } = await readSnapshots(file, header);
  let rest = await file.read(header.snapshotsOffset, alignUp(tableBytes, ENTRY_ALIGNMENT));
  const entries = snapshots.map(({ extra }) => {
    const textBytes = rest.readUInt16BE(SnapshotField.idLength) + rest.readUInt16BE(SnapshotField.nameLength);
    const entry = rest.subarray(0, alignUp(SnapshotField.bytes + extra.length + textBytes, ENTRY_ALIGNMENT));
    rest = rest.subarray(entry.length);
    return entry;
  });
  return { snapshots, entries, place: { offset: header.snapshotsOffset, length: tableBytes } };
}

function encodeEntry({ header }: OpenImage, id: string, name: string, l1Offset: number): Buffer {
  const fixed = Buffer.alloc(SnapshotField.bytes + EXTRA_BYTES);
  const text = Buffer.from(id + name);
  const nowMs = Date.now();
  writeU64BE(fixed, SnapshotField.l1Offset, l1Offset);
  fixed.writeUInt32BE(header.l1EntryCount, SnapshotField.l1EntryCount);
  fixed.writeUInt16BE(id.length, SnapshotField.idLength);
  fixed.writeUInt16BE(text.length - id.length, SnapshotField.nameLength);
  fixed.writeUInt32BE(Math.floor(nowMs / 1000), SnapshotField.dateSeconds);
  fixed.writeUInt32BE((nowMs % 1000) * 1e6, SnapshotField.dateNanoseconds);
  fixed.writeUInt32BE(EXTRA_BYTES, SnapshotField.extraLength);
  writeU64BE(fixed, SnapshotField.bytes + SnapshotExtra.diskBytes, header.size);
  fixed.writeBigInt64BE(NO_INSTRUCTION_COUNT, SnapshotField.bytes + SnapshotExtra.instructionCount);
  return Buffer.concat([fixed, text], alignUp(fixed.length + text.length, ENTRY_ALIGNMENT));
}

/** After a failure the disk may have either table, so neither is freed. */
async function switchTable(
  parts: ImageParts,
  snapshotCount: number,
  snapshotsOffset: number,
  old: Place,
): Promise<void> {
  const { file, header } = parts.image;
  await writeHeaderFields(file, { ...header, snapshotCount, snapshotsOffset }, 'snapshots');
  await file.flush();
  Object.assign(header, { snapshotCount, snapshotsOffset });
  releaseTables(parts, [old]);
}

/** What an L2 table on disk refers to, and last the table itself. */
async function referencesOf(image: OpenImage, tableOffset: number): Promise<Reference[]> {
  const { file, geometry, header } = image;
  const { clusterBytes } = geometry;
  const damaged = (problem: string): Error =>
    new CorruptImageError(file, `its L2 table at offset ${tableOffset} ${problem}`);
  if (!geometry.isClusterAligned(tableOffset) || tableOffset + clusterBytes > file.size)
    throw damaged('is out of place');
  const table = await file.read(tableOffset, clusterBytes);
  const references: Reference[] = [];
  for (let at = 0; at < clusterBytes; at += geometry.l2EntryBytes) {
    const entry = readL2Entry(geometry, table, at);
    const problem = findEntryProblem(geometry, entry, { version: header.version, hasDataFile: false });
    if (problem !== undefined) throw damaged(`has an entry that ${problem}`);
    if (entry.compressedBytes === 0 && !hasHostCluster(entry)) continue;
    const offset = geometry.clusterAt(entry.hostOffset) * clusterBytes;
    const length = alignUp(entry.hostOffset + (entry.compressedBytes || 1), clusterBytes) - offset;
    if (image.holdsMetadata(offset, length)) throw damaged("points into the image's own tables");
    const last = references.at(-1);
    if (last !== undefined && last.offset + last.length === offset) last.length += length;
    else references.push({ offset, length, isTable: false });
  }
  return [...references, { offset: tableOffset, length: clusterBytes, isTable: true }];
}

/** Counts all that the disk reaches once more, or nothing. */
async function share(parts: ImageParts): Promise<void> {
  const { image, tables, refcounts } = parts;
  const { geometry, file } = image;
  let counted = 0;
  const increment = (refcount: number, cluster: number): number => {
    if (refcount === 0) throw image.fail(`cluster ${cluster} is in use, but its refcount is 0`);
    if (refcount >= geometry.maxRefcount) {
      const message = `The ${geometry.refcountBits}-bit refcounts of ${file.name} cannot count another snapshot.`;
      throw new EngineError('ERANGE', message);
    }
    counted++;
    return refcount + 1;
  };
  try {
    for (const [, tableOffset] of tables.pointers.entries()) {
      for (const { offset, length } of await referencesOf(image, tableOffset)) {
        const run = { first: geometry.clusterAt(offset), count: geometry.clustersFor(length) };
        const expected = counted + run.count;
        await refcounts.update(run, increment);
        if (counted !== expected) throw image.fail(`the data near offset ${offset} has no refcount`);
      }
    }
  } catch (error) {
    // What cannot be taken back is only leaked.
    await unshare(parts, tables.pointers, counted).catch(() => undefined);
    throw error;
  }
}

/** Drops the first `clusterCount` references that an L1 table makes, in the order of `share`. */
async function unshare(
  { image, committer }: ImageParts,
  l1: PointerTable,
  clusterCount: number,
): Promise<void> {
  let leftBytes = clusterCount * image.geometry.clusterBytes;
  for (const [, tableOffset] of l1.entries()) {
    if (leftBytes <= 0) break;
    for (const { offset, length, isTable } of await referencesOf(image, tableOffset)) {
      if (leftBytes > 0) committer.release(offset, Math.min(length, leftBytes), isTable);
      leftBytes -= length;
    }
    if (committer.isBacklogged) await committer.flush();
  }
  await committer.flush();
}

/** Goes through the cache, which also tells every thread what it may now overwrite in place. */
async function setCopiedFlags(
  { image, tables, committer }: ImageParts,
  isOurs: (hostOffset: number) => Promise<boolean>,
): Promise<void> {
  const { l2SpanBytes } = image.geometry;
  for (const [index, tableOffset] of tables.pointers.entries()) {
    const [wasOurs, isNowOurs] = [tables.pointers.isCopied(index), await isOurs(tableOffset)];
    // Even a table that is not marked may have marked entries, after a crash in the middle of this.
    for (let offset = index * l2SpanBytes; offset < (index + 1) * l2SpanBytes;) {
      const length = tables.lengthInSlice(offset, l2SpanBytes);
      const entries = await tables.read(offset, length);
      let changed = false;
      for (const entry of entries.filter(hasHostCluster)) {
        const copied = isNowOurs && (await isOurs(entry.hostOffset));
        changed ||= copied !== entry.copied;
        entry.copied = copied;
      }
      if (changed) await tables.write(offset, entries);
      offset += length;
    }
    if (wasOurs !== isNowOurs) tables.pointers.set(index, tableOffset, isNowOurs);
    committer.noteChange();
  }
}
