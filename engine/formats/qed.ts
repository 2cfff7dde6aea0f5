// QED: two levels of tables with 64-bit offsets, and no reference counts.
import { EngineError } from '../../config/errors.js';
import { dataAt, ZERO } from '../block/appended/layout.js';
import { mappedDefinition, openAppendedImage } from '../block/appended/open.js';
import type { AppendedSpec } from '../block/appended/spec.js';
import { checkAppended } from '../block/appended/survey.js';
import type { DriverDefinition } from '../block/driver.js';
import { CorruptImageError, type ImageFile, imageFileOf } from '../block/image-file.js';
import type { MappedShared } from '../block/mapped/driver.js';
import { alignUp } from '../block/offsets.js';
import { writeBlankFile } from './blank-file.js';
import type { FormatTools } from './catalog.js';
import {
  backingNameRule,
  getU64LE,
  isPowerOfTwoIn,
  putU64LE,
  readBackingName,
  readSignedHeader,
  requireRules,
  SECTOR_BYTES,
} from './header-fields.js';

const MAGIC = 'QED\0';
const HEADER_BYTES = 64;
const Field = {
  clusterBytes: 4,
  tableClusters: 8,
  headerClusters: 12,
  features: 16,
  autoclear: 32,
  l1Offset: 40,
  size: 48,
  backingOffset: 56,
  backingLength: 60,
} as const;
const Feature = { backing: 1, needsCheck: 2, rawBacking: 4, all: 7 } as const;
const ENTRY_BYTES = 8;
const ZERO_ENTRY = 1;

interface Geometry {
  size: number;
  clusterBytes: number;
  tableClusters: number;
}

interface Header extends Geometry {
  bytes: Buffer;
  features: number;
  backingName: string | undefined;
  backingFormat: string | undefined;
}

export interface QedCreateOptions extends Partial<Geometry> {
  size: number;
  backingName?: string;
  backingFormat?: string;
}

function geometryRules({ size, clusterBytes, tableClusters }: Geometry): [boolean, string][] {
  const mostBytes = Math.min(
    Number.MAX_SAFE_INTEGER,
    ((tableClusters * clusterBytes) / ENTRY_BYTES) ** 2 * clusterBytes,
  );
  return [
    [isPowerOfTwoIn(clusterBytes, 2 ** 12, 2 ** 26), 'cluster size must be a power of two from 4k to 64M'],
    [isPowerOfTwoIn(tableClusters, 1, 16), 'table size must be a power of two up to 16'],
    [size % SECTOR_BYTES === 0 && size <= mostBytes, `size must be a multiple of 512, up to ${mostBytes}`],
  ];
}

async function readHeader(file: ImageFile): Promise<Header> {
  const bytes = await readSignedHeader(file, 'qed', HEADER_BYTES, [MAGIC]);
  const features = getU64LE(bytes, Field.features);
  if (features > Feature.all)
    throw new EngineError('ENOTSUP', `${file.name} needs unknown QED features (0x${features.toString(16)}).`);
  const geometry = {
    size: getU64LE(bytes, Field.size),
    clusterBytes: bytes.readUInt32LE(Field.clusterBytes),
    tableClusters: bytes.readUInt32LE(Field.tableClusters),
  };
  const broken = geometryRules(geometry).find(([holds]) => !holds);
  if (broken !== undefined) throw new CorruptImageError(file, `its ${broken[1]}`);
  const nameLength = features & Feature.backing ? bytes.readUInt32LE(Field.backingLength) : 0;
  const backingName = await readBackingName(file, bytes.readUInt32LE(Field.backingOffset), nameLength);
  const backingFormat = backingName !== undefined && features & Feature.rawBacking ? 'raw' : undefined;
  return { ...geometry, bytes, features, backingName, backingFormat };
}

async function specOf(file: ImageFile): Promise<AppendedSpec> {
  const header = await readHeader(file);
  const { bytes, size, clusterBytes, tableClusters } = header;
  const entryCount = (tableClusters * clusterBytes) / ENTRY_BYTES;
  const tableCount = Math.ceil(size / clusterBytes / entryCount);
  const l1Offset = getU64LE(bytes, Field.l1Offset);
  const headerBytes = Math.max(1, bytes.readUInt32LE(Field.headerClusters)) * clusterBytes;
  if (l1Offset % clusterBytes !== 0)
    throw new CorruptImageError(file, 'its L1 table does not start on a cluster');
  return {
    size,
    blockBytes: clusterBytes,
    isOverlay: header.backingName !== undefined,
    regions: [
      { name: 'the header', offset: 0, length: headerBytes },
      {
        name: 'the directory',
        offset: l1Offset + tableCount * ENTRY_BYTES,
        length: (entryCount - tableCount) * ENTRY_BYTES,
      },
    ],
    table: {
      entryBytes: ENTRY_BYTES,
      entryCount,
      root: {
        offsets: [l1Offset],
        entryCount: tableCount,
        entryBytes: ENTRY_BYTES,
        decode: getU64LE,
        encode: putU64LE,
      },
      decode(slice, at) {
        const entry = getU64LE(slice, at);
        if (entry === ZERO_ENTRY) return ZERO;
        return entry % clusterBytes === 0 ? dataAt(entry) : undefined;
      },
    },
    append: {
      encode: putU64LE,
      encodeZero(slice, at) {
        putU64LE(slice, at, ZERO_ENTRY);
      },
      align: (offset) => alignUp(offset, clusterBytes),
      limitBytes: Number.MAX_SAFE_INTEGER,
      begin: () => clearFlags(file, header),
    },
  };
}

/** The tables have been checked by now, and our order of writes never calls for another check. */
async function clearFlags(file: ImageFile, { bytes, features }: Header): Promise<void> {
  const cleared = Buffer.from(bytes);
  putU64LE(cleared, Field.features, features & ~Feature.needsCheck);
  putU64LE(cleared, Field.autoclear, 0);
  if (cleared.equals(bytes)) return;
  await file.write(0, cleared);
  await file.flush();
}

export const qed: DriverDefinition<unknown, MappedShared> = {
  ...mappedDefinition,
  childRoles: ['file', 'backing'],
  async links(file) {
    const { backingName: name, backingFormat: format } = await readHeader(file);
    return name === undefined ? [] : [{ role: 'backing', name, holds: 'image', format }];
  },
  async describe(file) {
    const { size, clusterBytes, features, backingName, backingFormat } = await readHeader(file);
    return {
      'virtual-size': size,
      'cluster-size': clusterBytes,
      'dirty-flag': (features & Feature.needsCheck) !== 0,
      ...(backingName && { 'backing-filename': backingName }),
      ...(backingFormat && { 'backing-filename-format': backingFormat }),
    };
  },
  open: async (context) =>
    openAppendedImage(context, await specOf(imageFileOf(context.children.file!, context.thread.aio.buffers))),
};

function plan({ size, clusterBytes = 65536, tableClusters = 4, backingName }: QedCreateOptions): Geometry {
  const geometry = { size, clusterBytes, tableClusters };
  requireRules(geometryRules(geometry).map(([holds, rule]) => [holds, `A qed image's ${rule}.`]));
  requireRules([backingNameRule(backingName)]);
  return geometry;
}

export const qedTools: FormatTools<QedCreateOptions> = {
  validate: plan,
  create({ file }, options, buffers) {
    const { size, clusterBytes, tableClusters } = plan(options);
    const name = Buffer.from(options.backingName ?? '');
    const head = Buffer.concat([Buffer.alloc(HEADER_BYTES), name]);
    head.write(MAGIC, 'latin1');
    head.writeUInt32LE(clusterBytes, Field.clusterBytes);
    head.writeUInt32LE(tableClusters, Field.tableClusters);
    head.writeUInt32LE(1, Field.headerClusters);
    putU64LE(head, Field.l1Offset, clusterBytes);
    putU64LE(head, Field.size, size);
    if (name.length > 0) {
      putU64LE(
        head,
        Field.features,
        Feature.backing | (options.backingFormat === 'raw' ? Feature.rawBacking : 0),
      );
      head.writeUInt32LE(HEADER_BYTES, Field.backingOffset);
      head.writeUInt32LE(name.length, Field.backingLength);
    }
    return writeBlankFile(file!, head, (1 + tableClusters) * clusterBytes, buffers);
  },
  check: async (file, repair) => checkAppended(file, await specOf(file), repair),
};
