import { EngineError } from '../../../config/errors.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import { type ImageFile, imageFileOf } from '../../block/image-file.js';
import type { BlockNode } from '../../block/node.js';
import { planVolume, writeVolume } from '../../crypto/luks/create.js';
import type { LuksOptions } from '../../crypto/options.js';
import { Pacer } from '../../pacer.js';
import type { ThreadPort } from '../../thread.js';
import { type Preallocation, provideZeroes } from '../preallocate.js';
import { encodeEncryptionPointer } from './encryption-pointer.js';
import { subclusterMask, writeL2Entry } from './entries.js';
import { Geometry, POINTER_BYTES } from './geometry.js';
import {
  Autoclear,
  Compatible,
  encodeHeader,
  ExtensionType,
  type Header,
  Incompatible,
  Limit,
} from './header.js';
import { setRefcount } from './refcount-block.js';
import { encodePointers, planRefcounts, type RefcountLayout } from './refcount-layout.js';

export interface Qcow2CreateOptions extends LuksOptions {
  size: number;
  encryption?: 'luks';
  /** Default: 3. */
  version?: 2 | 3;
  /** Default: 64 KiB. */
  clusterBytes?: number;
  /** Default: 16. */
  refcountBits?: number;
  lazyRefcounts?: boolean;
  extendedL2?: boolean;
  compression?: Header['compression'];
  backingName?: string;
  backingFormat?: string;
  dataFileName?: string;
  dataFileRaw?: boolean;
  preallocation?: Preallocation;
}

const LUKS_FIELDS = [
  'keySecret',
  'cipher',
  'cipherMode',
  'ivGenerator',
  'ivHash',
  'hash',
  'iterationMs',
] as const;

/** A new image: the header, the refcount table and blocks, the L1 table, and any LUKS header, L2 tables and data. */
interface Plan extends RefcountLayout {
  geometry: Geometry;
  header: Header;
  luksOffset: number;
  l2Count: number;
  l2Offset: number;
  dataOffset: number;
  fileBytes: number;
}

/** Checks the options and lays the image out, without touching anything. */
export function planQcow2(options: Qcow2CreateOptions): Plan {
  const { size, clusterBytes = 65536, refcountBits = 16, extendedL2 = false } = options;
  const [clusterBits, refcountOrder] = [Math.log2(clusterBytes), Math.log2(refcountBits)];
  checkOptions(options, clusterBits, refcountOrder);
  const geometry = new Geometry({ clusterBits, refcountOrder, extendedL2 });
  const l1EntryCount = geometry.l1EntriesFor(size);
  if (l1EntryCount * POINTER_BYTES > Limit.l1Bytes) {
    throw new EngineError('EFBIG', `${size} bytes are too many for this cluster size. Use a larger one.`);
  }
  // Other programs write to a raw data file directly, so all of it must be mapped.
  const isMapped = (options.preallocation ?? 'off') !== 'off' || options.dataFileRaw === true;
  const l1Clusters = geometry.clustersFor(l1EntryCount * POINTER_BYTES);
  const l2Count = isMapped ? l1EntryCount : 0;
  const dataClusters = isMapped && options.dataFileName === undefined ? geometry.clustersFor(size) : 0;
  const luksBytes = options.encryption === undefined ? 0 : planVolume(options).payloadOffset;
  const luksClusters = geometry.clustersFor(luksBytes);
  const refcounts = planRefcounts(geometry, 1 + l1Clusters + luksClusters + l2Count + dataClusters);
  const l1Offset = (1 + refcounts.tableClusters + refcounts.blockCount) * clusterBytes;
  const luksOffset = l1Offset + l1Clusters * clusterBytes;
  const l2Offset = luksOffset + luksClusters * clusterBytes;
  const dataOffset = l2Offset + l2Count * clusterBytes;
  const header: Header = {
    ...featuresFor(options),
    clusterBits,
    refcountOrder,
    size,
    l1EntryCount,
    l1Offset: l1EntryCount === 0 ? 0 : l1Offset,
    refcountTableOffset: clusterBytes,
    refcountTableClusters: refcounts.tableClusters,
    snapshotCount: 0,
    snapshotsOffset: 0,
    encryption: options.encryption ?? 'none',
    unknownFields: Buffer.alloc(0),
  };
  if (luksBytes > 0)
    header.extensions.push(encodeEncryptionPointer({ offset: luksOffset, length: luksBytes }));
  // It refuses names that do not fit.
  encodeHeader(header);
  const fileBytes = dataOffset + dataClusters * clusterBytes;
  return { ...refcounts, geometry, header, luksOffset, l2Count, l2Offset, dataOffset, fileBytes };
}

/** Writes an empty image over whatever the nodes held, and flushes. `dataFile` goes with `dataFileName`. */
export async function createQcow2(
  { file: node, dataFile }: { file: BlockNode; dataFile?: BlockNode | undefined },
  options: Qcow2CreateOptions,
  buffers: BufferPool,
  port: ThreadPort,
): Promise<void> {
  const plan = planQcow2(options);
  const { geometry, header } = plan;
  const file = imageFileOf(node, buffers);
  await provideZeroes(node, plan.fileBytes, options.preallocation, buffers);
  if (dataFile !== undefined) {
    await provideZeroes(dataFile, plan.l2Count > 0 ? options.size : 0, options.preallocation, buffers);
    await dataFile.flush();
  }
  await writeRefcounts(file, plan);
  await writeL2Tables(file, plan, dataFile === undefined ? plan.dataOffset : 0);
  await file.write(header.l1Offset, encodePointers(geometry, plan.l2Offset, plan.l2Count, true));
  if (options.encryption !== undefined) await writeVolume(file, plan.luksOffset, options, port);
  // The header makes it an image, so everything else must be on disk first.
  await file.flush();
  await file.write(0, encodeHeader(header));
  await file.flush();
}

function checkOptions(options: Qcow2CreateOptions, clusterBits: number, refcountOrder: number): void {
  const demand = (holds: boolean, rule: string): void => {
    if (!holds) throw new EngineError('EINVAL', `${rule}.`);
  };
  const isWithin = (value: number, low: number, high: number): boolean =>
    Number.isInteger(value) && value >= low && value <= high;
  const { extendedL2 = false, dataFileRaw = false, preallocation = 'off' } = options;
  const [hasBacking, hasDataFile] = [options.backingName !== undefined, options.dataFileName !== undefined];
  demand(
    isWithin(clusterBits, Limit.minClusterBits, Limit.maxClusterBits),
    'cluster_size must be a power of two from 512 to 2M',
  );
  demand(isWithin(refcountOrder, 0, Limit.maxRefcountOrder), 'refcount_bits must be a power of two up to 64');
  demand(
    !extendedL2 || clusterBits >= Limit.minExtendedClusterBits,
    'extended_l2 needs a cluster_size of at least 16k',
  );
  demand(hasBacking || options.backingFormat === undefined, 'A backing format needs a backing file');
  demand(hasDataFile || !dataFileRaw, 'data_file_raw needs data_file');
  demand(!hasBacking || !dataFileRaw, 'data_file_raw cannot be used with a backing file');
  demand(
    !hasBacking || preallocation === 'off' || extendedL2,
    'preallocation would hide the backing file, unless extended_l2 is on',
  );
  const isEncrypted = options.encryption !== undefined;
  demand(
    isEncrypted || LUKS_FIELDS.every((field) => options[field] === undefined),
    'The encrypt options need encrypt.format=luks',
  );
  demand(!isEncrypted || !dataFileRaw, 'data_file_raw cannot be used with encryption');
  demand((options.luksVersion ?? 1) === 1, 'qcow2 holds only version 1 of LUKS');
  const needsVersion3 = {
    'preallocation with encryption': isEncrypted && preallocation !== 'off',
    lazy_refcounts: options.lazyRefcounts === true,
    extended_l2: extendedL2,
    data_file: hasDataFile,
    'compression_type=zstd': options.compression === 'zstd',
    'refcount_bits other than 16': 2 ** refcountOrder !== 16,
  };
  for (const [name, isUsed] of Object.entries(needsVersion3)) {
    demand(!isUsed || options.version !== 2, `${name} needs compat=1.1`);
  }
}

function featuresFor(
  options: Qcow2CreateOptions,
): Pick<
  Header,
  'version' | 'compression' | 'incompatible' | 'compatible' | 'autoclear' | 'extensions' | 'backingName'
> {
  const { version = 3, compression = 'zlib', backingName, backingFormat, dataFileName } = options;
  const bit = (isSet: boolean | undefined, value: bigint): bigint => (isSet === true ? value : 0n);
  const extension = (type: number, text: string | undefined): Header['extensions'] =>
    text === undefined ? [] : [{ type, data: Buffer.from(text) }];
  return {
    version,
    compression,
    backingName,
    incompatible:
      bit(dataFileName !== undefined, Incompatible.dataFile) |
      bit(compression !== 'zlib', Incompatible.compression) |
      bit(options.extendedL2, Incompatible.extendedL2),
    compatible: bit(options.lazyRefcounts, Compatible.lazyRefcounts),
    autoclear: bit(options.dataFileRaw, Autoclear.dataFileRaw),
    extensions: [
      ...extension(ExtensionType.backingFormat, backingFormat),
      ...extension(ExtensionType.dataFile, dataFileName),
    ],
  };
}

async function writeRefcounts(file: ImageFile, plan: Plan): Promise<void> {
  const { geometry, header, blockCount } = plan;
  const { clusterBytes, refcountsPerBlock, refcountBits } = geometry;
  const blocksOffset = header.refcountTableOffset + plan.tableClusters * clusterBytes;
  await file.write(header.refcountTableOffset, encodePointers(geometry, blocksOffset, blockCount, false));
  const ones = (count: number): Buffer => {
    const bytes = Buffer.alloc(Math.ceil((count * refcountBits) / 8));
    for (let index = 0; index < count; index++) setRefcount(bytes, index, refcountBits, 1);
    return bytes;
  };
  const pacer = new Pacer();
  let fullBlock: Buffer | undefined;
  for (let index = 0; index < blockCount; index++) {
    const left = plan.fileBytes / clusterBytes - index * refcountsPerBlock;
    const block = left < refcountsPerBlock ? ones(left) : (fullBlock ??= ones(refcountsPerBlock));
    await file.write(blocksOffset + index * clusterBytes, block);
    await pacer.pause();
  }
}

async function writeL2Tables(file: ImageFile, plan: Plan, dataOffset: number): Promise<void> {
  const { geometry, header } = plan;
  const { clusterBytes, l2EntryBytes, l2EntryCount, l2SpanBytes } = geometry;
  const present = header.backingName === undefined ? subclusterMask(0, geometry.subclusterCount) : 0;
  // Room that was never written would decrypt to noise, so there the tables say that it is zero.
  const [allocated, zero] = header.encryption === 'none' ? [present, 0] : [0, present];
  const pacer = new Pacer();
  for (let index = 0; index < plan.l2Count; index++) {
    const count = Math.min(l2EntryCount, geometry.clustersFor(header.size - index * l2SpanBytes));
    const table = Buffer.alloc(count * l2EntryBytes);
    for (let at = 0; at < count; at++) {
      const hostOffset = dataOffset + index * l2SpanBytes + at * clusterBytes;
      const entry = { hostOffset, copied: true, compressedBytes: 0, allocated, zero };
      writeL2Entry(geometry, table, at * l2EntryBytes, entry);
    }
    await file.write(plan.l2Offset + index * clusterBytes, table);
    await pacer.pause();
  }
}
