import { BlockLayout } from '../../block/appended/layout.js';
import { isWritable, mappedDefinition, openAppendedImage } from '../../block/appended/open.js';
import { Survey } from '../../block/appended/survey.js';
import type { DriverContext, DriverDefinition } from '../../block/driver.js';
import { type ImageFile, imageFileOf } from '../../block/image-file.js';
import type { MappedShared } from '../../block/mapped/driver.js';
import { encodeGuid, NULL_GUID } from '../guid.js';
import { parentFileOf, wrongParent } from '../differencing/parent.js';
import { specOf } from './blocks.js';
import { Field, type Header, readHeader } from './header.js';
import { countSlots, tidySlots } from './slots.js';

async function checkParent(
  context: DriverContext<unknown>,
  file: ImageFile,
  { parent }: Header,
): Promise<void> {
  const parentFile = await parentFileOf(context, 'vdi', parent !== undefined);
  if (parentFile === undefined || parent === undefined) return;
  const { uuid, modificationUuid } = await readHeader(parentFile);
  if (uuid !== parent.uuid) throw wrongParent(file, parentFile, parent.uuid, uuid);
  // Merging snapshots also changes a parent, and leaves its children valid.
  if (parent.modificationUuid !== NULL_GUID && parent.modificationUuid !== modificationUuid)
    context.thread.log.warn(
      {},
      `${parentFile.name} has been written to since its snapshot ${file.name} was made`,
    );
}

export const vdi: DriverDefinition<unknown, MappedShared> = {
  ...mappedDefinition,
  childRoles: ['file', 'backing'],
  async links(file) {
    const { parent } = await readHeader(file);
    if (parent === undefined) return [];
    const signature = { suffix: '.vdi', offset: Field.uuid, hex: encodeGuid(parent.uuid).toString('hex') };
    return [{ role: 'backing', name: `{${parent.uuid}}`, holds: 'image', format: 'vdi', signature }];
  },
  async describe(file) {
    const { size, blockBytes, parent } = await readHeader(file);
    return {
      'virtual-size': size,
      'cluster-size': blockBytes,
      ...(parent && { 'backing-filename': `{${parent.uuid}}`, 'backing-filename-format': 'vdi' }),
    };
  },
  async open(context) {
    const file = imageFileOf(context.children.file!, context.thread.aio.buffers);
    const header = await readHeader(file);
    await checkParent(context, file, header);
    const spec = specOf(file, header);
    if (isWritable(context)) {
      const layout = await BlockLayout.read(file, spec);
      const { used, problem } = await countSlots(file, header);
      if (problem !== undefined) {
        await Survey.of(layout, false);
        context.thread.log.warn({}, `${file.name} was not closed cleanly: ${problem}. Repairing it`);
        await tidySlots(file, header, used);
      }
    }
    return openAppendedImage(context, spec);
  },
};
