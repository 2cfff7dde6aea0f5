import { isWritable, mappedDefinition, openAppendedImage } from '../../block/appended/open.js';
import type { Driver, DriverContext, DriverDefinition } from '../../block/driver.js';
import { type ImageFile, imageFileOf } from '../../block/image-file.js';
import type { MappedShared } from '../../block/mapped/driver.js';
import { parentFileOf, refuseWriting, wrongParent } from '../differencing/parent.js';
import { openBitmappedImage } from '../differencing/sector-bitmaps.js';
import { attachRaw } from '../raw.js';
import { createGuardMemory } from '../raw-guard.js';
import { openForWriting, specOf } from './dynamic.js';
import { DiskType, type Footer, readFooter, SECTOR_BYTES } from './footer.js';
import { type Header, readHeader } from './header.js';

/** A fixed image is raw data with a footer behind it. */
interface FixedShared {
  fixedBytes: number;
  guardMemory: SharedArrayBuffer | undefined;
}

async function readImage(file: ImageFile): Promise<{ footer: Footer; header: Header | undefined }> {
  const footer = await readFooter(file);
  return { footer, header: footer.type === DiskType.fixed ? undefined : await readHeader(file, footer) };
}

function attach(context: DriverContext<unknown>, shared: MappedShared | FixedShared): Driver {
  if (!('fixedBytes' in shared)) return mappedDefinition.attach(context, shared);
  const options = { driver: 'raw', file: context.children.file!.name, size: shared.fixedBytes } as const;
  return attachRaw({ ...context, options }, shared.guardMemory, 'vpc');
}

export const vpc: DriverDefinition<unknown, MappedShared | FixedShared> = {
  ...mappedDefinition,
  childRoles: ['file', 'backing'],
  attach,
  async links(file) {
    const [name, ...otherNames] = (await readImage(file)).header?.parent?.names ?? [];
    if (name === undefined) return [];
    return [{ role: 'backing', name, otherNames, foreign: true, holds: 'image', format: 'vpc' }];
  },
  async describe(file) {
    const { footer, header } = await readImage(file);
    return {
      'virtual-size': footer.size,
      ...(header && { 'cluster-size': header.blockBytes }),
      ...(header?.parent && {
        'backing-filename': header.parent.names[0]!,
        'backing-filename-format': 'vpc',
      }),
    };
  },
  async open(context) {
    const file = imageFileOf(context.children.file!, context.thread.aio.buffers);
    const { footer, header } = await readImage(file);
    const parentFile = await parentFileOf(context, 'vpc', header?.parent !== undefined);
    if (header === undefined) {
      const guardMemory = context.settings.formatDetected === true ? createGuardMemory() : undefined;
      const shared = { fixedBytes: footer.size, guardMemory };
      return { driver: attach(context, shared), shared };
    }
    if (header.parent === undefined) {
      return isWritable(context)
        ? openForWriting(context, file, footer, header)
        : openAppendedImage(context, specOf(footer, header));
    }
    refuseWriting(context);
    if (parentFile !== undefined) {
      const { uuid } = await readFooter(parentFile);
      if (uuid !== header.parent.uuid) throw wrongParent(file, parentFile, header.parent.uuid, uuid);
    }
    return openBitmappedImage(context, specOf(footer, header), {
      sectorBytes: SECTOR_BYTES,
      maskOf: (sector) => 0x80 >> sector,
      locate: (_block, dataOffset) => dataOffset - header.bitmapBytes,
    });
  },
};
