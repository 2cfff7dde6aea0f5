import type { ImageFile } from '../../block/image-file.js';
import type { ImageDescription, SnapshotInfo } from '../../block/image-format.js';
import { alignDown } from '../../block/offsets.js';
import { readBitmapDirectory } from './bitmap-directory.js';
import { SECTOR_BYTES } from './geometry.js';
import { Autoclear, Compatible, geometryOf, type Header, Incompatible, readHeader } from './header.js';
import { backingFormatOf, dataFileNameOf, hasDataFile } from './links.js';
import { readSnapshots, type Snapshot, SnapshotExtra } from './snapshots.js';

const NANOSECONDS_PER_SECOND = 1_000_000_000n;

export async function describeQcow2(file: ImageFile): Promise<ImageDescription> {
  const header = await readHeader(file);
  const { snapshots } = await readSnapshots(file, header);
  const backingFormat = header.backingName && backingFormatOf(header);
  return {
    'virtual-size': alignDown(header.size, SECTOR_BYTES),
    'cluster-size': geometryOf(header).clusterBytes,
    'dirty-flag': (header.incompatible & Incompatible.dirty) !== 0n,
    ...(header.encryption !== 'none' && { encrypted: true }),
    ...(header.backingName && { 'backing-filename': header.backingName }),
    ...(backingFormat && { 'backing-filename-format': backingFormat }),
    ...(snapshots.length > 0 && { snapshots: snapshots.map(describeSnapshot) }),
    'format-specific': { type: 'qcow2', data: await describeFeatures(file, header) },
  };
}

/** In the order in which qemu-img prints them. */
async function describeFeatures(file: ImageFile, header: Header): Promise<Record<string, unknown>> {
  const { refcountBits, extendedL2 } = geometryOf(header);
  const encryption = header.encryption !== 'none' && {
    encrypt: await (await import('./encryption.js')).describeEncryption(file, header),
  };
  if (header.version === 2) {
    return {
      compat: '0.10',
      'compression-type': header.compression,
      'refcount-bits': refcountBits,
      ...encryption,
    };
  }
  const bitmaps = (await readBitmapDirectory(file, header))?.bitmaps.map((bitmap) => ({
    flags: [...(bitmap.inUse ? ['in-use'] : []), ...(bitmap.auto ? ['auto'] : [])],
    name: bitmap.name,
    granularity: bitmap.granularityBytes,
  }));
  const dataFileName = dataFileNameOf(header);
  return {
    compat: '1.1',
    'compression-type': header.compression,
    'lazy-refcounts': (header.compatible & Compatible.lazyRefcounts) !== 0n,
    ...(bitmaps && { bitmaps }),
    'refcount-bits': refcountBits,
    ...(dataFileName && { 'data-file': dataFileName }),
    ...(hasDataFile(header) && { 'data-file-raw': (header.autoclear & Autoclear.dataFileRaw) !== 0n }),
    ...encryption,
    corrupt: (header.incompatible & Incompatible.corrupt) !== 0n,
    'extended-l2': extendedL2,
  };
}

function describeSnapshot(snapshot: Snapshot): SnapshotInfo {
  const { extra, vmClockNs } = snapshot;
  const at = SnapshotExtra.instructionCount;
  const instructionCount = extra.length >= at + 8 ? extra.readBigInt64BE(at) : -1n;
  return {
    id: snapshot.id,
    name: snapshot.name,
    'vm-state-size': snapshot.vmStateBytes,
    'date-sec': snapshot.dateSeconds,
    'date-nsec': snapshot.dateNanoseconds,
    'vm-clock-sec': Number(vmClockNs / NANOSECONDS_PER_SECOND),
    'vm-clock-nsec': Number(vmClockNs % NANOSECONDS_PER_SECOND),
    ...(instructionCount >= 0n && { icount: Number(instructionCount) }),
  };
}
