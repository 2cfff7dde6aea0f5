import { CorruptImageError, type ImageFile, readU64BE } from '../../block/image-file.js';
import { alignUp } from '../../block/offsets.js';
import type { Header } from './header.js';

/** An entry of the snapshot table. Its extra data, its id and its name follow, and padding to 8 bytes. */
export const SnapshotField = {
  l1Offset: 0,
  l1EntryCount: 8,
  idLength: 12,
  nameLength: 14,
  dateSeconds: 16,
  dateNanoseconds: 20,
  vmClockNs: 24,
  vmStateBytes: 32,
  extraLength: 36,
  bytes: 40,
} as const;
export const SnapshotExtra = { vmStateBytes: 0, diskBytes: 8, instructionCount: 16 } as const;

export const MAX_TABLE_BYTES = 64 * 1024 * 1024;
const MAX_EXTRA_BYTES = 1024;

export interface Snapshot {
  id: string;
  name: string;
  /** Neither is checked. */
  l1Offset: number;
  l1EntryCount: number;
  dateSeconds: number;
  dateNanoseconds: number;
  vmClockNs: bigint;
  vmStateBytes: number;
  diskBytes: number;
  /** All the extra data, with the fields that we do not know. */
  extra: Buffer;
}

export async function readSnapshots(
  file: ImageFile,
  header: Header,
): Promise<{ snapshots: Snapshot[]; tableBytes: number }> {
  const snapshots: Snapshot[] = [];
  let tableBytes = 0;
  while (snapshots.length < header.snapshotCount) {
    const start = alignUp(tableBytes, 8);
    const fixed = await file.read(header.snapshotsOffset + start, SnapshotField.bytes);
    const extraEnd = fixed.readUInt32BE(SnapshotField.extraLength);
    const idEnd = extraEnd + fixed.readUInt16BE(SnapshotField.idLength);
    const nameEnd = idEnd + fixed.readUInt16BE(SnapshotField.nameLength);
    tableBytes = start + SnapshotField.bytes + nameEnd;
    if (extraEnd > MAX_EXTRA_BYTES || tableBytes > MAX_TABLE_BYTES) {
      throw new CorruptImageError(
        file,
        'its snapshot table is beyond the limits of 64 MiB, and 1 KiB of extra data',
      );
    }
    if (header.snapshotsOffset + tableBytes > file.size) {
      throw new CorruptImageError(
        file,
        'its snapshot table reaches past the end of the file, which may be truncated',
      );
    }
    const rest = await file.read(header.snapshotsOffset + start + SnapshotField.bytes, nameEnd);
    const extra = rest.subarray(0, extraEnd);
    const extraField = (at: number): number | undefined =>
      at + 8 <= extra.length ? readU64BE(extra, at) : undefined;
    snapshots.push({
      id: rest.toString('utf8', extraEnd, idEnd),
      name: rest.toString('utf8', idEnd),
      l1Offset: readU64BE(fixed, SnapshotField.l1Offset),
      l1EntryCount: fixed.readUInt32BE(SnapshotField.l1EntryCount),
      dateSeconds: fixed.readUInt32BE(SnapshotField.dateSeconds),
      dateNanoseconds: fixed.readUInt32BE(SnapshotField.dateNanoseconds),
      vmClockNs: fixed.readBigUInt64BE(SnapshotField.vmClockNs),
      vmStateBytes: extraField(SnapshotExtra.vmStateBytes) ?? fixed.readUInt32BE(SnapshotField.vmStateBytes),
      diskBytes: extraField(SnapshotExtra.diskBytes) ?? header.size,
      extra,
    });
  }
  return { snapshots, tableBytes };
}
