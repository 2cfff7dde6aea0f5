import { randomInt } from 'node:crypto';
import { EngineError } from '../../../config/errors.js';
import { imageFileOf } from '../../block/image-file.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import type { BlockNode } from '../../block/node.js';
import { alignUp } from '../../block/offsets.js';
import { writeBlankFile } from '../blank-file.js';
import type { FormatTools } from '../catalog.js';
import { backingNameRule, putU64LE, requireRules, SECTOR_BYTES } from '../header-fields.js';
import { checkVmdk } from './check.js';
import { formatCid, MAX_EXTENTS, NO_PARENT } from './descriptor.js';
import { extentRole, readImage } from './image.js';
import { DEFLATE, ENTRY_BYTES, Field, Flag, LINE_ENDS, Magic } from './sparse.js';

const GRAIN_BYTES = 64 * 1024;
const TABLE_ENTRIES = 512;
const TABLE_BYTES = TABLE_ENTRIES * ENTRY_BYTES;
const DESCRIPTOR_BYTES = 20 * SECTOR_BYTES;
const SPLIT_BYTES = 2 ** 31;
/** Leaves room for the tables below 2 TiB, which is as far as an entry can point. */
const MAX_SPARSE_BYTES = 2040 * 2 ** 30;
const SECTORS_PER_TRACK = 63;

export interface VmdkCreateOptions {
  size: number;
  subformat?: string;
  adapterType?: string;
  hardwareVersion?: string;
  compat6?: boolean;
  toolsVersion?: string;
  zeroedGrain?: boolean;
  backingName?: string;
  backingFormat?: string;
  /** The name of the image's own file, without its folder. The extents are named after it. */
  fileName?: string;
}

interface Plan {
  subformat: string;
  isFlat: boolean;
  isStream: boolean;
  extents: { role: string; name: string; size: number }[];
}

function plan(options: VmdkCreateOptions): Plan {
  const { size, subformat = 'monolithicSparse', backingName, fileName = 'disk.vmdk' } = options;
  const [isFlat, isSplit] = [subformat.endsWith('Flat'), subformat.startsWith('twoGb')];
  const isStream = subformat === 'streamOptimized';
  const texts = [fileName, backingName, options.adapterType];
  const versions = [options.hardwareVersion, options.toolsVersion];
  requireRules([
    [backingName === undefined || (!isFlat && !isStream), `A ${subformat} image cannot have a backing file.`],
    [(options.backingFormat ?? 'vmdk') === 'vmdk', 'The backing file of a vmdk image must be a vmdk image.'],
    [!options.compat6 || options.hardwareVersion === undefined, 'compat6 cannot go with hwversion.'],
    [versions.every((text = '0') => /^\d{1,10}$/.test(text)), 'hwversion and toolsversion must be numbers.'],
    [
      texts.every((text = '') => !/["\r\n]/.test(text)),
      'A name in a vmdk image cannot hold a quote or a line end.',
    ],
    [
      isFlat || isSplit || size <= MAX_SPARSE_BYTES,
      `A ${subformat} image holds 2040G at most. Use twoGbMaxExtentSparse.`,
    ],
    [
      !isSplit || size <= MAX_EXTENTS * SPLIT_BYTES,
      `A ${subformat} image holds 8T at most. Use monolithicFlat.`,
    ],
    backingNameRule(backingName),
  ]);
  if (!isFlat && !isSplit)
    return { subformat, isFlat, isStream, extents: [{ role: 'file', name: fileName, size }] };
  const [, stem = '', ending = ''] = /^(.+?)(\.[^.]*)?$/.exec(fileName)!;
  const extents = Array.from(
    { length: isSplit ? Math.max(1, Math.ceil(size / SPLIT_BYTES)) : 1 },
    (_, index) => {
      const tag = isSplit ? `${isFlat ? 'f' : 's'}${String(index + 1).padStart(3, '0')}` : 'flat';
      const bytes = isSplit ? Math.min(SPLIT_BYTES, size - index * SPLIT_BYTES) : size;
      return { role: extentRole(index), name: `${stem}-${tag}${ending}`, size: bytes };
    },
  );
  return { subformat, isFlat, isStream, extents };
}

function descriptorText(
  options: VmdkCreateOptions,
  { subformat, isFlat, extents }: Plan,
  parentCid: number,
): Buffer {
  const { adapterType = 'ide', backingName } = options;
  const heads = adapterType === 'ide' ? 16 : 255;
  const database = {
    virtualHWVersion: options.hardwareVersion ?? (options.compat6 ? 6 : 4),
    'geometry.cylinders': Math.floor(options.size / SECTOR_BYTES / SECTORS_PER_TRACK / heads),
    'geometry.heads': heads,
    'geometry.sectors': SECTORS_PER_TRACK,
    adapterType,
    toolsVersion: options.toolsVersion ?? 2 ** 31 - 1,
  };
  const names = [backingName ?? '', ...extents.map(({ name }) => name)].join('');
  const lines = [
    '# Disk DescriptorFile',
    'version=1',
    // Old products do not know the key, so it is there only when it matters.
    ...(Buffer.byteLength(names) > names.length ? ['encoding="UTF-8"'] : []),
    `CID=${formatCid(randomInt(NO_PARENT - 1))}`,
    `parentCID=${formatCid(parentCid)}`,
    `createType="${subformat}"`,
    ...(backingName === undefined ? [] : [`parentFileNameHint="${backingName}"`]),
    '\n# Extent description',
    ...extents.map(
      ({ name, size }) => `RW ${size / SECTOR_BYTES} ${isFlat ? `FLAT "${name}" 0` : `SPARSE "${name}"`}`,
    ),
    '\n# The Disk Data Base\n#DDB\n',
    ...Object.entries(database).map(([key, value]) => `ddb.${key} = "${value}"`),
  ];
  return Buffer.from(`${lines.join('\n')}\n`);
}

/** Both directories and all their tables are laid out at once, as VMware's own tools do. */
async function createSparse(
  node: BlockNode,
  size: number,
  flags: number,
  descriptor: Buffer,
  buffers: BufferPool,
): Promise<void> {
  const tableCount = Math.ceil(size / GRAIN_BYTES / TABLE_ENTRIES);
  const directoryBytes = alignUp(tableCount * ENTRY_BYTES, SECTOR_BYTES);
  const copyBytes = directoryBytes + tableCount * TABLE_BYTES;
  const spareOffset = SECTOR_BYTES + DESCRIPTOR_BYTES;
  const overheadBytes = alignUp(spareOffset + 2 * copyBytes, GRAIN_BYTES);
  const head = Buffer.concat([Buffer.alloc(SECTOR_BYTES), descriptor]);
  head.write(Magic.hosted, 'latin1');
  head.writeUInt32LE(flags & Flag.compressed ? 3 : flags & Flag.zeroGrains ? 2 : 1, Field.version);
  head.writeUInt32LE(flags | Flag.lineEnds | Flag.spareTables, Field.flags);
  head.writeUInt32LE(TABLE_ENTRIES, Field.tableEntries);
  head.write(LINE_ENDS, Field.lineEnds, 'latin1');
  head.writeUInt16LE(flags & Flag.compressed ? DEFLATE : 0, Field.compression);
  const places = {
    capacity: size,
    grain: GRAIN_BYTES,
    descriptor: SECTOR_BYTES,
    descriptorSize: DESCRIPTOR_BYTES,
    spareDirectory: spareOffset,
    directory: spareOffset + copyBytes,
    overhead: overheadBytes,
  };
  for (const [name, bytes] of Object.entries(places))
    putU64LE(head, Field[name as keyof typeof places], bytes / SECTOR_BYTES);
  await writeBlankFile(node, head, overheadBytes, buffers);
  for (const offset of [places.spareDirectory, places.directory]) {
    const directory = Buffer.alloc(directoryBytes);
    for (let table = 0; table < tableCount; table++)
      directory.writeUInt32LE(
        (offset + directoryBytes + table * TABLE_BYTES) / SECTOR_BYTES,
        table * ENTRY_BYTES,
      );
    await imageFileOf(node, buffers).write(offset, directory);
  }
  await node.flush();
}

async function parentCidOf(backing: BlockNode | undefined, buffers: BufferPool): Promise<number> {
  const file = backing?.children.file;
  if (file !== undefined) return (await readImage(imageFileOf(file, buffers))).cid;
  throw new EngineError(
    'EINVAL',
    "A vmdk image records its parent's content ID, so the parent must be opened.",
  );
}

/** `create` takes each separate extent as the node `extents.N`, and the parent as `backing`. */
export const vmdkTools: FormatTools<VmdkCreateOptions> = {
  validate: plan,
  otherFiles: (options) => plan(options).extents.filter(({ role }) => role !== 'file'),
  async create(nodes, given, buffers) {
    const options = { ...given, size: alignUp(given.size, SECTOR_BYTES) };
    const layout = plan(options);
    const missing = layout.extents.find(({ role }) => nodes[role] === undefined);
    if (missing !== undefined)
      throw new EngineError(
        'EINVAL',
        `This ${layout.subformat} image needs ${layout.extents.length} extent files.`,
      );
    const parentCid =
      options.backingName === undefined ? NO_PARENT : await parentCidOf(nodes.backing, buffers);
    const descriptor = descriptorText(options, layout, parentCid);
    const flags =
      (options.zeroedGrain ? Flag.zeroGrains : 0) | (layout.isStream ? Flag.compressed | Flag.markers : 0);
    for (const { role, size } of layout.extents) {
      if (layout.isFlat) await writeBlankFile(nodes[role]!, Buffer.alloc(0), size, buffers);
      else
        await createSparse(
          nodes[role]!,
          size,
          flags,
          role === 'file' ? descriptor : Buffer.alloc(0),
          buffers,
        );
    }
    if (layout.extents[0]!.role !== 'file')
      await writeBlankFile(nodes.file!, descriptor, descriptor.length, buffers);
  },
  checksOtherFiles: true,
  check: checkVmdk,
};
