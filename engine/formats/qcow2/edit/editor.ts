import { EngineError } from '../../../../config/errors.js';
import type { ImageEditor } from '../../../block/image-editor.js';
import { ExtensionType } from '../header.js';
import type { OpenImage } from '../image.js';
import { readSnapshots } from '../snapshots.js';
import { BitmapStore } from './bitmaps.js';
import { rewriteHeader, withExtension } from './header.js';
import type { ImageParts } from './parts.js';
import { createSnapshot, deleteSnapshot } from './snapshots.js';

/** `parts` is missing for a read-only image, and `opened` where opening had no need of the bitmaps. */
export async function createEditor(
  image: OpenImage,
  parts: ImageParts | undefined,
  opened: BitmapStore | undefined,
): Promise<ImageEditor> {
  const bitmaps = opened ?? (await BitmapStore.open(image));
  /** Afterwards `image.header` is up to date, and the committer has no reason to write it. */
  const settled = async (): Promise<ImageParts> => {
    if (parts === undefined) throw new EngineError('EROFS', `${image.file.name} is open read-only.`);
    await parts.committer.writeBack();
    return parts;
  };
  return {
    async setBackingName(backingName, format) {
      await settled();
      const data = backingName === undefined || format === undefined ? undefined : Buffer.from(format);
      const extensions = withExtension(image.header, ExtensionType.backingFormat, data);
      await rewriteHeader(image, { backingName, extensions });
    },
    listBitmaps: () => bitmaps.records,
    loadBitmap: (name, into) => bitmaps.load(name, into),
    addBitmap: async (name, granularityBytes) => bitmaps.add(await settled(), name, granularityBytes),
    removeBitmap: async (name) => bitmaps.remove(await settled(), name),
    storeBitmaps: async (memories) => bitmaps.store(await settled(), memories),
    listSnapshots: async () => (await readSnapshots(image.file, image.header)).snapshots,
    createSnapshot: async (name) => createSnapshot(await settled(), name),
    deleteSnapshot: async (id) => deleteSnapshot(await settled(), id),
  };
}
