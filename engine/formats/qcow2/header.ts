import { EngineError } from '../../../config/errors.js';
import { CorruptImageError, type ImageFile, readU64BE, writeU64BE } from '../../block/image-file.js';
import { alignUp } from '../../block/offsets.js';
import { Geometry, POINTER_BYTES } from './geometry.js';

export const MAGIC = 0x514649fb;

/** Byte positions. All numbers in a qcow2 file are big-endian. */
export const HeaderField = {
  magic: 0,
  version: 4,
  backingNameOffset: 8,
  backingNameLength: 16,
  clusterBits: 20,
  size: 24,
  encryption: 32,
  l1EntryCount: 36,
  l1Offset: 40,
  refcountTableOffset: 48,
  refcountTableClusters: 56,
  snapshotCount: 60,
  snapshotsOffset: 64,
  incompatible: 72,
  compatible: 80,
  autoclear: 88,
  refcountOrder: 96,
  headerLength: 100,
  compression: 104,
} as const;

export const HeaderBytes = { version2: 72, version3: 104, withCompression: 112 } as const;

export const Incompatible = {
  dirty: 1n,
  corrupt: 2n,
  dataFile: 4n,
  compression: 8n,
  extendedL2: 16n,
} as const;
export const Compatible = { lazyRefcounts: 1n } as const;
export const Autoclear = { bitmaps: 1n, dataFileRaw: 2n } as const;

export const ExtensionType = {
  end: 0,
  backingFormat: 0xe2792aca,
  featureNames: 0x6803f857,
  bitmaps: 0x23852875,
  encryptionHeader: 0x0537be77,
  dataFile: 0x44415441,
} as const;

/** The same as QEMU's, so that every image it accepts opens here. */
export const Limit = {
  minClusterBits: 9,
  maxClusterBits: 21,
  minExtendedClusterBits: 14,
  maxRefcountOrder: 6,
  l1Bytes: 32 * 1024 * 1024,
  refcountTableBytes: 8 * 1024 * 1024,
  snapshots: 65536,
  backingNameBytes: 1023,
} as const;

export const COMPRESSION_TYPES = ['zlib', 'zstd'] as const;
export const ENCRYPTION_METHODS = ['none', 'aes', 'luks'] as const;

const Extension = { type: 0, length: 4, data: 8, alignment: 8 } as const;
const FeatureName = { kind: 0, bit: 1, name: 2, bytes: 48, incompatibleKind: 0 } as const;
const KNOWN_INCOMPATIBLE = Object.values(Incompatible).reduce((all: bigint, bit) => all | bit, 0n);

export interface HeaderExtension {
  type: number;
  data: Buffer;
}

export interface Header {
  version: 2 | 3;
  clusterBits: number;
  size: number;
  encryption: (typeof ENCRYPTION_METHODS)[number];
  l1EntryCount: number;
  l1Offset: number;
  refcountTableOffset: number;
  refcountTableClusters: number;
  snapshotCount: number;
  snapshotsOffset: number;
  incompatible: bigint;
  compatible: bigint;
  autoclear: bigint;
  refcountOrder: number;
  compression: (typeof COMPRESSION_TYPES)[number];
  /** The fields of a longer header than we know. */
  unknownFields: Buffer;
  /** All of them, known or not. */
  extensions: HeaderExtension[];
  backingName: string | undefined;
}

export function geometryOf({ clusterBits, refcountOrder, incompatible }: Header): Geometry {
  return new Geometry({
    clusterBits,
    refcountOrder,
    extendedL2: (incompatible & Incompatible.extendedL2) !== 0n,
  });
}

export function findExtension(header: Header, type: number): Buffer | undefined {
  return header.extensions.find((extension) => extension.type === type)?.data;
}

/** Reads and checks the header. It does not check that the tables it points to lie inside the file. */
export async function readHeader(file: ImageFile): Promise<Header> {
  const start = await file.read(0, HeaderBytes.withCompression);
  const refuse = (problem: string): never => {
    throw new CorruptImageError(file, problem);
  };
  if (start.readUInt32BE(HeaderField.magic) !== MAGIC)
    throw new EngineError('EINVAL', `${file.name} is not a qcow2 image.`);
  const version = start.readUInt32BE(HeaderField.version);
  if (file.size < (version === 3 ? HeaderBytes.version3 : HeaderBytes.version2))
    refuse('it is truncated inside its header');
  if (version !== 2 && version !== 3) {
    throw new EngineError(
      'ENOTSUP',
      `${file.name} has qcow2 version ${version}. Only 2 and 3 are supported.`,
    );
  }
  const clusterBits = start.readUInt32BE(HeaderField.clusterBits);
  if (clusterBits < Limit.minClusterBits || clusterBits > Limit.maxClusterBits) {
    refuse(`its cluster size, 2^${clusterBits}, is not between 512 bytes and 2 MiB`);
  }
  const header = decode(await file.read(0, 1 << clusterBits), version, refuse);
  checkFeatures(file, header);
  checkTables(header, refuse);
  return header;
}

/** The header, its extensions and the backing file's name, padded to a multiple of 8 bytes. */
export function encodeHeader(header: Header): Buffer {
  const fixed = encodeFixed(header);
  const extensions = [...header.extensions, { type: ExtensionType.end, data: Buffer.alloc(0) }].map(
    ({ type, data }) => {
      const bytes = Buffer.alloc(Extension.data + alignUp(data.length, Extension.alignment));
      bytes.writeUInt32BE(type, Extension.type);
      bytes.writeUInt32BE(data.length, Extension.length);
      data.copy(bytes, Extension.data);
      return bytes;
    },
  );
  const name = Buffer.from(header.backingName ?? '');
  const nameOffset = extensions.reduce((total, { length }) => total + length, fixed.length);
  if (name.length > Limit.backingNameBytes || nameOffset + name.length > 1 << header.clusterBits) {
    throw new EngineError(
      'ENAMETOOLONG',
      "The names in a qcow2 header must fit in one cluster, and a backing file's in 1023 bytes.",
    );
  }
  writeU64BE(fixed, HeaderField.backingNameOffset, name.length > 0 ? nameOffset : 0);
  fixed.writeUInt32BE(name.length, HeaderField.backingNameLength);
  return Buffer.concat([fixed, ...extensions, name], alignUp(nameOffset + name.length, Extension.alignment));
}

/** Fields that change together. Each group lies in one sector, so it reaches the disk whole or not at all. */
const FIELD_GROUPS = {
  sizeAndL1: [HeaderField.size, HeaderField.refcountTableOffset],
  refcountTable: [HeaderField.refcountTableOffset, HeaderField.snapshotCount],
  snapshots: [HeaderField.snapshotCount, HeaderBytes.version2],
  features: [HeaderField.incompatible, HeaderField.refcountOrder],
} as const;

/** Writes one group of fields and no other byte. It does not flush. Version 2 has no `features`. */
export async function writeHeaderFields(
  file: ImageFile,
  header: Header,
  group: keyof typeof FIELD_GROUPS,
): Promise<void> {
  const [start, end] = FIELD_GROUPS[group];
  const bytes = encodeFixed(header).subarray(start, end);
  if (bytes.length > 0) await file.write(start, bytes);
}

type Refuse = (problem: string) => never;

function decode(cluster: Buffer, version: 2 | 3, refuse: Refuse): Header {
  const u32 = (field: number): number => cluster.readUInt32BE(field);
  const features = (field: number): bigint => (version === 3 ? cluster.readBigUInt64BE(field) : 0n);
  const length = version === 3 ? u32(HeaderField.headerLength) : HeaderBytes.version2;
  if (version === 3 && (length < HeaderBytes.version3 || length > cluster.length))
    refuse(`its header claims ${length} bytes`);
  const nameOffset = readU64BE(cluster, HeaderField.backingNameOffset);
  const nameLength = nameOffset === 0 ? 0 : u32(HeaderField.backingNameLength);
  if (
    nameLength > Limit.backingNameBytes ||
    nameOffset + nameLength > cluster.length ||
    (nameLength > 0 && nameOffset < length)
  ) {
    refuse("its backing file's name is too long or out of place");
  }
  const compression = length > HeaderField.compression ? cluster[HeaderField.compression]! : 0;
  return {
    version,
    clusterBits: u32(HeaderField.clusterBits),
    size: readU64BE(cluster, HeaderField.size),
    encryption: ENCRYPTION_METHODS[u32(HeaderField.encryption)] ?? refuse('its encryption method is unknown'),
    l1EntryCount: u32(HeaderField.l1EntryCount),
    l1Offset: readU64BE(cluster, HeaderField.l1Offset),
    refcountTableOffset: readU64BE(cluster, HeaderField.refcountTableOffset),
    refcountTableClusters: u32(HeaderField.refcountTableClusters),
    snapshotCount: u32(HeaderField.snapshotCount),
    snapshotsOffset: readU64BE(cluster, HeaderField.snapshotsOffset),
    incompatible: features(HeaderField.incompatible),
    compatible: features(HeaderField.compatible),
    autoclear: features(HeaderField.autoclear),
    refcountOrder: version === 3 ? u32(HeaderField.refcountOrder) : 4,
    compression: COMPRESSION_TYPES[compression] ?? refuse(`its compression type, ${compression}, is unknown`),
    unknownFields: Buffer.from(cluster.subarray(HeaderBytes.withCompression, length)),
    extensions: decodeExtensions(cluster.subarray(length, nameOffset || cluster.length), refuse),
    backingName: nameLength > 0 ? cluster.toString('utf8', nameOffset, nameOffset + nameLength) : undefined,
  };
}

function decodeExtensions(area: Buffer, refuse: Refuse): HeaderExtension[] {
  const extensions: HeaderExtension[] = [];
  for (let at = 0; at + Extension.data <= area.length;) {
    const type = area.readUInt32BE(at + Extension.type);
    if (type === ExtensionType.end) break;
    const end = at + Extension.data + area.readUInt32BE(at + Extension.length);
    if (end > area.length) refuse(`its header extension 0x${type.toString(16)} is too long`);
    extensions.push({ type, data: Buffer.from(area.subarray(at + Extension.data, end)) });
    at = alignUp(end, Extension.alignment);
  }
  return extensions;
}

function checkFeatures(file: ImageFile, header: Header): void {
  const unknown = header.incompatible & ~KNOWN_INCOMPATIBLE;
  if (unknown !== 0n) {
    const bits = Array.from({ length: 64 }, (_, bit) => bit).filter((bit) => (unknown >> BigInt(bit)) & 1n);
    const names = bits.map((bit) => featureName(header, bit)).join(', ');
    throw new EngineError('ENOTSUP', `${file.name} needs qcow2 features that are not supported: ${names}.`);
  }
  if ((header.compression !== 'zlib') !== ((header.incompatible & Incompatible.compression) !== 0n)) {
    throw new CorruptImageError(file, 'its compression type and the feature bit for it disagree');
  }
}

function featureName(header: Header, bit: number): string {
  const table = findExtension(header, ExtensionType.featureNames) ?? Buffer.alloc(0);
  for (let at = 0; at + FeatureName.bytes <= table.length; at += FeatureName.bytes) {
    if (table[at + FeatureName.kind] !== FeatureName.incompatibleKind || table[at + FeatureName.bit] !== bit)
      continue;
    return JSON.stringify(
      table.toString('utf8', at + FeatureName.name, at + FeatureName.bytes).split('\0')[0],
    );
  }
  return `incompatible feature bit ${bit}`;
}

function checkTables(header: Header, refuse: Refuse): void {
  if (header.refcountOrder > Limit.maxRefcountOrder) refuse('its refcounts are wider than 64 bits');
  const geometry = geometryOf(header);
  if (geometry.extendedL2 && header.clusterBits < Limit.minExtendedClusterBits) {
    refuse('it has extended L2 entries with clusters under 16 KiB');
  }
  if (!Number.isSafeInteger(header.size)) refuse('its size is beyond the limit of 2^53 - 1 bytes');
  if (header.l1EntryCount * POINTER_BYTES > Limit.l1Bytes)
    refuse('its L1 table is larger than the limit of 32 MiB');
  if (header.l1EntryCount < geometry.l1EntriesFor(header.size))
    refuse('its L1 table is too small for its size');
  if (header.refcountTableClusters * geometry.clusterBytes > Limit.refcountTableBytes) {
    refuse('its refcount table is larger than the limit of 8 MiB');
  }
  if (header.snapshotCount > Limit.snapshots) refuse(`it has more than ${Limit.snapshots} snapshots`);
  const offsets = {
    L1: header.l1Offset,
    refcount: header.refcountTableOffset,
    snapshot: header.snapshotsOffset,
  };
  for (const [table, offset] of Object.entries(offsets)) {
    if (!Number.isSafeInteger(offset) || !geometry.isClusterAligned(offset))
      refuse(`its ${table} table is out of place`);
  }
}

function encodeFixed(header: Header): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(HeaderBytes.withCompression), header.unknownFields]);
  bytes.writeUInt32BE(MAGIC, HeaderField.magic);
  for (const field of [
    'version',
    'clusterBits',
    'l1EntryCount',
    'refcountTableClusters',
    'snapshotCount',
    'refcountOrder',
  ] as const) {
    bytes.writeUInt32BE(header[field], HeaderField[field]);
  }
  for (const field of ['size', 'l1Offset', 'refcountTableOffset', 'snapshotsOffset'] as const) {
    writeU64BE(bytes, HeaderField[field], header[field]);
  }
  for (const field of ['incompatible', 'compatible', 'autoclear'] as const)
    bytes.writeBigUInt64BE(header[field], HeaderField[field]);
  bytes.writeUInt32BE(ENCRYPTION_METHODS.indexOf(header.encryption), HeaderField.encryption);
  bytes.writeUInt32BE(bytes.length, HeaderField.headerLength);
  bytes[HeaderField.compression] = COMPRESSION_TYPES.indexOf(header.compression);
  return header.version === 2 ? bytes.subarray(0, HeaderBytes.version2) : bytes;
}
