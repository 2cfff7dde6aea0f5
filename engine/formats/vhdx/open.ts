import { BlockLayout } from '../../block/appended/layout.js';
import { isWritable, mappedDefinition, openAppendedImage } from '../../block/appended/open.js';
import { Survey } from '../../block/appended/survey.js';
import type { Driver, DriverContext, DriverDefinition } from '../../block/driver.js';
import { CorruptImageError, type ImageFile, imageFileOf } from '../../block/image-file.js';
import type { MappedShared } from '../../block/mapped/driver.js';
import { parentFileOf, refuseWriting, wrongParent } from '../differencing/parent.js';
import { openBitmappedImage } from '../differencing/sector-bitmaps.js';
import { bitmapSpecOf, specOf, writableSpecOf } from './blocks.js';
import { readHeader } from './header.js';
import { type Image, readImage } from './image.js';
import type { Replay } from './log-reader.js';
import { replayedContext, replayIntoFile } from './replay.js';

type Context = DriverContext<unknown>;

interface Shared extends MappedShared {
  /** A log that is replayed only in memory. */
  replay?: Replay | undefined;
}

async function checkParent(
  context: Context,
  file: ImageFile,
  { metadata: { parent } }: Image,
): Promise<void> {
  const parentFile = await parentFileOf(context, 'vhdx', parent !== undefined);
  if (parentFile === undefined || parent === undefined) return;
  const { dataWriteGuid } = await readHeader(parentFile);
  if (!parent.guids.includes(dataWriteGuid))
    throw wrongParent(file, parentFile, parent.guids[0]!, dataWriteGuid);
}

async function openForWriting(
  context: Context,
  file: ImageFile,
  { header, replay, view, metadata }: Image,
): Promise<{ driver: Driver; shared: Shared }> {
  if (header.logBytes === 0) throw new CorruptImageError(file, 'it has no log, so it can only be read');
  if (replay !== undefined) {
    // An image that is going to be refused stays as it is.
    await Survey.of(await BlockLayout.read(view, specOf(metadata)), false);
    context.thread.log.warn({}, `${file.name} was not closed cleanly. Replaying its log`);
    await replayIntoFile(file, header, replay);
  }
  return openAppendedImage(context, writableSpecOf(context.children.file!, file, header, metadata));
}

async function open(context: Context): Promise<{ driver: Driver; shared: Shared }> {
  const file = imageFileOf(context.children.file!, context.thread.aio.buffers);
  const image = await readImage(file);
  const { replay, view, metadata } = image;
  await checkParent(context, file, image);
  if (metadata.parent !== undefined) refuseWriting(context);
  else if (isWritable(context)) return openForWriting(context, file, image);
  const replayed = replay === undefined ? context : replayedContext(context, replay);
  const { driver, shared } = await (metadata.parent === undefined
    ? openAppendedImage(replayed, specOf(metadata))
    : openBitmappedImage(replayed, specOf(metadata), bitmapSpecOf(view, metadata)));
  return { driver, shared: { ...shared, replay } };
}

export const vhdx: DriverDefinition<unknown, Shared> = {
  ...mappedDefinition,
  childRoles: ['file', 'backing'],
  async links(file) {
    const [name, ...otherNames] = (await readImage(file)).metadata.parent?.names ?? [];
    if (name === undefined) return [];
    return [{ role: 'backing', name, otherNames, foreign: true, holds: 'image', format: 'vhdx' }];
  },
  async describe(file) {
    const { replay, metadata } = await readImage(file);
    const { size, blockBytes, sectorBytes, parent } = metadata;
    return {
      'virtual-size': size,
      'cluster-size': blockBytes,
      'dirty-flag': replay !== undefined,
      ...(parent && { 'backing-filename': parent.names[0]!, 'backing-filename-format': 'vhdx' }),
      // qemu-img tells nothing more about the images that it can open.
      ...(sectorBytes !== 512 && {
        'format-specific': { type: 'vhdx', data: { 'logical-sector-size': sectorBytes } },
      }),
    };
  },
  open,
  attach: (context, shared) =>
    mappedDefinition.attach(
      shared.replay === undefined ? context : replayedContext(context, shared.replay),
      shared,
    ),
};
