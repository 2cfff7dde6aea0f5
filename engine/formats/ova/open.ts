// A VMDK disk inside an OVA, read where it lies.
import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { Driver, DriverContext, DriverDefinition } from '../../block/driver.js';
import { CorruptImageError, type ImageFile, imageFileOf } from '../../block/image-file.js';
import type { MappedShared } from '../../block/mapped/driver.js';
import { BlockNode } from '../../block/node.js';
import { raw } from '../raw.js';
import { hasParent, readImage, type VmdkImage } from '../vmdk/image.js';
import { vmdk } from '../vmdk/open.js';
import { listMembers, type Member } from './archive.js';

type Context = DriverContext<OptionsOf<'ova'>>;

const UNPACK = 'Unpack the archive with "tar xf".';
const MAX_LISTED = 8;

function quoted(members: Member[]): string {
  return (
    members
      .slice(0, MAX_LISTED)
      .map(({ name }) => JSON.stringify(name))
      .join(', ') || 'nothing'
  );
}

function labelOf(archiveName: string, { name }: Member): string {
  return `${JSON.stringify(name)} in ${archiveName}`;
}

interface Found {
  member: Member;
  image: VmdkImage;
  disks: Member[];
}

async function findDisk(file: ImageFile, wanted: string | undefined): Promise<Found> {
  const members = await listMembers(file);
  const disks = members.filter(
    ({ name }) => /\.vmdk(?:\.gz)?(?:\.0{9})?$/i.test(name) && !/(?:^|\/)\._/.test(name),
  );
  const member = wanted === undefined ? disks[0] : members.find(({ name }) => name === wanted);
  const last = member ?? members.at(-1);
  if (last !== undefined && last.offset + last.size > file.size)
    throw new CorruptImageError(file, `it is truncated, and ends inside ${JSON.stringify(last.name)}`);
  if (member === undefined) {
    const sought = wanted === undefined ? 'vmdk disk' : `disk ${JSON.stringify(wanted)}`;
    throw new EngineError('ENOENT', `${file.name} has no ${sought}. It holds ${quoted(members)}.`);
  }
  const name = labelOf(file.name, member);
  if (/\.\d{9}$/.test(member.name))
    throw new EngineError(
      'ENOTSUP',
      `${name} is one chunk of a disk. ${UNPACK} Then join the chunks with cat.`,
    );
  const read = async (offset: number, length: number): Promise<Buffer> =>
    Buffer.concat(
      [await file.read(member.offset + offset, Math.max(0, Math.min(length, member.size - offset)))],
      length,
    );
  const image = await readImage({ ...file, name, size: member.size, read });
  if (image.header === undefined || hasParent(image))
    throw new EngineError('ENOTSUP', `${name} needs other files: extents, or a parent. ${UNPACK}`);
  return { member, image, disks };
}

/** The context of a vmdk node whose file is the member alone. */
function within(context: Context, member: Member): DriverContext<object> {
  const { offset, size } = member;
  const settings = { ...context.settings, readOnly: true };
  const filename = labelOf(context.children.file!.filename, member);
  const options = { driver: 'raw', file: context.children.file!.name, offset, size, filename } as const;
  const window = raw.attach({ ...context, settings, options }, undefined);
  const file = new BlockNode(window, { ...context, settings, options }, BlockNode.createLockMemory(window));
  return { ...context, settings, children: { file } };
}

/** Makes block status tell places in the archive. */
function placed(driver: Driver, member: Member): Driver {
  const blockStatus = driver.blockStatus!.bind(driver);
  driver.blockStatus = async (offset, length) => {
    const extent = await blockStatus(offset, length);
    return extent.hostOffset === undefined
      ? extent
      : { ...extent, hostOffset: member.offset + extent.hostOffset };
  };
  return driver;
}

export const ova: DriverDefinition<OptionsOf<'ova'>, { member: Member; disk: MappedShared }> = {
  childRoles: ['file'],
  childAccess: () => ({ read: true, write: false, exclusive: true }),
  async describe(file) {
    const { member, image, disks } = await findDisk(file, undefined);
    const data = { disk: member.name, 'create-type': image.createType, disks: disks.map(({ name }) => name) };
    return {
      'virtual-size': image.size,
      'cluster-size': image.header!.grainBytes,
      'format-specific': { type: 'ova', data },
    };
  },
  async open(context) {
    const file = imageFileOf(context.children.file!, context.thread.aio.buffers);
    const { member, disks } = await findDisk(file, context.options.disk);
    if (context.options.disk === undefined && disks.length > 1) {
      const choice = 'Opening the first. The option "disk" of a blockdev chooses another';
      context.thread.log.warn({}, `${file.name} has several disks: ${quoted(disks)}. ${choice}`);
    }
    const { driver, shared } = await vmdk.open(within(context, member));
    return { driver: placed(driver, member), shared: { member, disk: shared } };
  },
  attach: (context, { member, disk }) => placed(vmdk.attach(within(context, member), disk), member),
};
