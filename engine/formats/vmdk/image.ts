// What a VMDK disk's own file tells: its descriptor, and the header around that if it has one.
import { EngineError } from '../../../config/errors.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import type { ImageDescription, ImageLink } from '../../block/image-format.js';
import { gzipError, identify, readProbe } from '../detect.js';
import { type Descriptor, type ExtentLine, isSparse, NO_PARENT, readDescriptor } from './descriptor.js';
import { Magic, readSparseHeader, type SparseHeader } from './sparse.js';

export interface Extent extends ExtentLine {
  /** The child that holds it. Lines that name one file share it. */
  role: string | undefined;
}

export interface VmdkImage extends Descriptor {
  size: number;
  extents: Extent[];
  /** Set if the file is its own only extent. */
  header: SparseHeader | undefined;
}

export function extentRole(index: number): string {
  return `extents.${index}`;
}

export async function readImage(file: ImageFile): Promise<VmdkImage> {
  const probe = await readProbe(file);
  if (identify(probe) === 'gzip') throw gzipError(file.name);
  const magic = probe.head.toString('latin1', 0, Magic.hosted.length);
  const header = magic === Magic.hosted || magic === Magic.esx ? await readSparseHeader(file) : undefined;
  const descriptor = await readDescriptor(
    file,
    header?.descriptorOffset ?? 0,
    header?.descriptorBytes ?? file.size,
  );
  if (descriptor === undefined) {
    // Without the descriptor there is no telling whether a parent has the rest of the data.
    const problem = header
      ? 'is one extent of a vmdk disk'
      : 'is not a vmdk image. If it is a flat extent, it is raw';
    throw new EngineError(
      'EINVAL',
      `${file.name} ${problem}. Open the small .vmdk file that describes the disk.`,
    );
  }
  if (header === undefined || header.capacity === 0) {
    const { extents } = descriptor;
    const size = extents.reduce((sum, extent) => sum + extent.size, 0);
    if (!Number.isSafeInteger(size))
      throw new CorruptImageError(file, 'its extents add up to more than 2^53 bytes');
    if (size > 0 || header === undefined)
      return { ...descriptor, size, header: undefined, extents: withRoles(file, extents) };
  }
  if (descriptor.extents.length > 1)
    throw new CorruptImageError(file, 'it has grains of its own, but its descriptor lists several extents');
  // The name in the descriptor is of no account, since files get renamed.
  const extent = { ...descriptor.extents[0]!, type: 'SPARSE', size: header.capacity, role: 'file' } as const;
  return { ...descriptor, size: header.capacity, header, extents: [extent] };
}

function withRoles(file: ImageFile, lines: ExtentLine[]): Extent[] {
  const firstByName = new Map<string, number>();
  return lines.map((line, index) => {
    if (line.type === 'ZERO') return { ...line, role: undefined };
    const first = firstByName.get(line.name) ?? index;
    firstByName.set(line.name, first);
    if (first !== index && (isSparse(line) || isSparse(lines[first]!)))
      throw new CorruptImageError(file, `it lists the sparse extent ${JSON.stringify(line.name)} twice`);
    return { ...line, role: extentRole(first) };
  });
}

export async function vmdkLinks(file: ImageFile): Promise<ImageLink[]> {
  const { extents, parentName } = await readImage(file);
  const links = extents.flatMap(({ role, name }, index): ImageLink[] =>
    role === extentRole(index) ? [{ role, name, holds: 'bytes', foreign: true }] : [],
  );
  if (parentName !== undefined)
    links.push({ role: 'backing', name: parentName, holds: 'image', format: 'vmdk', foreign: true });
  return links;
}

export async function describeVmdk(file: ImageFile): Promise<ImageDescription> {
  const { size, header, cid, parentCid, parentName, createType, extents } = await readImage(file);
  const grain = header && { 'cluster-size': header.grainBytes };
  const folder = file.name.slice(0, file.name.lastIndexOf('/') + 1);
  const listed = extents.map((extent) => ({
    ...(header?.isCompressed && { compressed: true }),
    'virtual-size': extent.size,
    filename: header ? file.name : /^\/|^$/.test(extent.name) ? extent.name : folder + extent.name,
    ...grain,
    format: header ? '' : extent.type,
  }));
  return {
    'virtual-size': size,
    ...grain,
    ...(parentName && { 'backing-filename': parentName, 'backing-filename-format': 'vmdk' }),
    'format-specific': {
      type: 'vmdk',
      data: { cid, 'parent-cid': parentCid, 'create-type': createType, extents: listed },
    },
  };
}

export function hasParent({ parentCid, parentName }: Descriptor): boolean {
  return parentName !== undefined || parentCid !== NO_PARENT;
}
