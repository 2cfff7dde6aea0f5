import { randomInt } from 'node:crypto';
import { EngineError } from '../../../config/errors.js';
import { mappedDefinition, openAppendedFormat, PUBLISHED_BYTES } from '../../block/appended/open.js';
import type { DriverContext, DriverDefinition } from '../../block/driver.js';
import { CorruptImageError, type ImageFile, imageFileOf } from '../../block/image-file.js';
import { dataStrideBytes } from '../../block/mapped/data-files.js';
import { MappedDriver, type MappedShared } from '../../block/mapped/driver.js';
import type { FormatHost, MappedFormat } from '../../block/mapped/format.js';
import { openMappedImage } from '../../block/mapped/home.js';
import { alignUp } from '../../block/offsets.js';
import { identify, readProbe } from '../detect.js';
import { formatCid, isSparse, NO_PARENT } from './descriptor.js';
import { flatExtent, JoinedExtents, ZERO_EXTENT } from './extents.js';
import { describeVmdk, type Extent, hasParent, readImage, type VmdkImage, vmdkLinks } from './image.js';
import {
  canAppend,
  ENTRY_BYTES,
  readSparseHeader,
  type SparseHeader,
  sparseSpec,
  tableCountOf,
} from './sparse.js';

const MIB = 1024 * 1024;
const CACHE_BYTES = 16 * MIB;
const MAX_DIRECTORY_BYTES = 32 * MIB;
/** A flat disk has no grains. It is mapped in granules that are large enough for all to stay published. */
const Flat = { minGranuleBytes: 64 * 1024, maxGranuleBytes: 64 * MIB, granules: 2 ** 20 } as const;

type Context = DriverContext<{ backing?: unknown }>;

/** An extent whose file has been found to fit the descriptor. */
interface Part extends Extent {
  start: number;
  header: SparseHeader | undefined;
  canWrite: boolean;
}

function fileOf({ children, thread }: Context, role: string): ImageFile {
  return imageFileOf(children[role]!, thread.aio.buffers);
}

async function checkParent(context: Context, file: ImageFile, image: VmdkImage): Promise<void> {
  const { backing } = context.children;
  if (!hasParent(image) || context.options.backing === null) return;
  if (backing === undefined) {
    const problem = 'holds the changes to a parent disk that it does not name';
    throw new EngineError(
      'ENOENT',
      `${file.name} ${problem}. Give that disk with the option "backing" of a blockdev.`,
    );
  }
  // Any other kind of node is there because the user put it there.
  if (!(backing.driver instanceof MappedDriver)) return;
  const parentFile = imageFileOf(backing.children.file!, context.thread.aio.buffers);
  if (identify(await readProbe(parentFile)) !== 'vmdk') return;
  const { cid } = await readImage(parentFile);
  if (cid === image.parentCid) return;
  throw new EngineError(
    'EINVAL',
    `${file.name} was made on a parent with the content ID ${formatCid(image.parentCid)}, but ${parentFile.name} ` +
      `has ${formatCid(cid)}: it is another disk, or was written to since. Restore the parent as it was.`,
  );
}

async function inspect(context: Context, file: ImageFile, extent: Extent, start: number): Promise<Part> {
  const { role, size } = extent;
  if (role === undefined) return { ...extent, start, header: undefined, canWrite: false };
  if (context.children[role] === undefined)
    throw new EngineError('ENOENT', `${file.name} lacks its extent ${JSON.stringify(extent.name)}.`);
  const extentFile = fileOf(context, role);
  const header = isSparse(extent) ? await readSparseHeader(extentFile) : undefined;
  if (header !== undefined && header.capacity !== size) {
    const sizes = `${extentFile.name} holds ${header.capacity} bytes, and ${size} are expected`;
    // Some tools round the capacity up to whole grains.
    if (header.capacity !== alignUp(size, header.grainBytes))
      throw new EngineError('EINVAL', `An extent does not belong to ${file.name}: ${sizes}.`);
  }
  if (header === undefined && extent.offset + size > extentFile.size) {
    const needed = `${file.name} needs ${extent.offset + size}`;
    throw new CorruptImageError(
      extentFile,
      `it is truncated: it has ${extentFile.size} bytes, and ${needed}`,
    );
  }
  const canWrite =
    !context.children[role].readOnly && (header ? canAppend(extentFile, header) : extent.writable);
  // A stream's line says RDONLY or RW as its maker pleased.
  return {
    ...extent,
    start,
    header,
    canWrite: canWrite && (extent.writable || header?.isCompressed === true),
  };
}

function granuleOf(file: ImageFile, parts: Part[], size: number): number {
  const headers = parts.flatMap(({ header }) => header ?? []);
  const grainBytes = headers[0]?.grainBytes;
  if (grainBytes === undefined) {
    const wanted = 2 ** Math.ceil(Math.log2(size / Flat.granules));
    return Math.min(Flat.maxGranuleBytes, Math.max(Flat.minGranuleBytes, wanted));
  }
  if (
    parts.some(
      ({ start, header }) => start % grainBytes !== 0 || (header && header.grainBytes !== grainBytes),
    )
  )
    throw new EngineError(
      'ENOTSUP',
      `The extents of ${file.name} differ in their grain size, or end inside a grain.`,
    );
  if (headers.reduce((sum, header) => sum + tableCountOf(header) * ENTRY_BYTES, 0) > MAX_DIRECTORY_BYTES)
    throw new CorruptImageError(file, 'its grain directories take more than 32 MiB');
  return grainBytes;
}

async function openPart(
  context: Context,
  host: FormatHost,
  part: Part,
  writable: boolean,
  share: number,
): Promise<MappedFormat> {
  const { role, header, start } = part;
  if (role === undefined) return ZERO_EXTENT;
  const node = context.children[role]!;
  if (header === undefined) return flatExtent(node, part.offset, writable);
  const shifted: FormatHost = {
    changed(offset, length) {
      host.changed(start + offset, length);
    },
    quiesce: () => host.quiesce(),
    halt: host.halt.bind(host),
  };
  const isOverlay = context.children.backing !== undefined || context.options.backing === null;
  const spec = {
    ...sparseSpec(fileOf(context, role), header, writable),
    isOverlay,
    cacheBytes: CACHE_BYTES * share,
  };
  return openAppendedFormat({ node, buffers: context.thread.aio.buffers, host: shifted }, spec);
}

/** The new ID has as many digits as the old, so that one small write in place changes it. */
async function renewCid(file: ImageFile, { cid, cidField }: VmdkImage): Promise<void> {
  if (cidField === undefined) return;
  let next = cid;
  while (next === cid || next >= NO_PARENT - 1) next = randomInt(16 ** cidField.length);
  await file.write(cidField.offset, Buffer.from(formatCid(next, cidField.length)));
  await file.flush();
}

async function inspectAll(context: Context, file: ImageFile, image: VmdkImage): Promise<Part[]> {
  const parts: Part[] = [];
  let start = 0;
  for (const extent of image.extents.filter(({ size }) => size > 0)) {
    parts.push(await inspect(context, file, extent, start));
    start += extent.size;
  }
  return parts;
}

async function open(context: Context): Promise<{ driver: MappedDriver; shared: MappedShared }> {
  const file = fileOf(context, 'file');
  const image = await readImage(file);
  await checkParent(context, file, image);
  const parts = await inspectAll(context, file, image);
  const granuleBytes = granuleOf(file, parts, image.size);
  const roles = [...new Set(parts.flatMap(({ role }) => role ?? []))];
  const strideBytes = dataStrideBytes(roles.length);
  if (roles.some((role) => context.children[role]!.size > strideBytes))
    throw new EngineError(
      'ENOTSUP',
      `With so many extents, none of ${file.name} can exceed ${strideBytes} bytes.`,
    );
  const isStream = parts.some(({ header }) => header?.isCompressed);
  const writable =
    !context.settings.readOnly &&
    !context.children.file!.readOnly &&
    parts.every(({ canWrite }) => canWrite) &&
    (!isStream || parts.length === 1);
  const openFormat = async (host: FormatHost): Promise<MappedFormat> => {
    // An extent holds nothing until its first request, so a failure here leaves none to close.
    const joined = new JoinedExtents();
    for (const part of parts) {
      const { start, size, role, header } = part;
      const format = await openPart(context, host, part, writable, 1 / parts.length);
      const end = start + (header ? alignUp(size, granuleBytes) : size);
      joined.extents.push({ start, end, format, hostBase: Math.max(0, roles.indexOf(role!)) * strideBytes });
    }
    if (writable) joined.allowWrites(() => renewCid(file, image), isStream ? file.name : undefined);
    return joined;
  };
  const hasHoles = parts.every(({ header }) => header === undefined);
  const layout = {
    granuleBytes,
    clusterBytes: granuleBytes,
    dataRole: roles,
    codec: 'zlib',
    isStream,
    hasHoles,
  } as const;
  return openMappedImage(context, { size: image.size, publishedBytes: PUBLISHED_BYTES, layout, openFormat });
}

export const vmdk: DriverDefinition<{ backing?: unknown }, MappedShared> = {
  ...mappedDefinition,
  childRoles: ['file', 'backing'],
  links: vmdkLinks,
  describe: describeVmdk,
  open,
};
