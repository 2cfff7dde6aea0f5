import type { Editing } from '../../block/driver.js';
import type { ImageEditor } from '../../block/image-editor.js';
import type { MappedFormat } from '../../block/mapped/format.js';
import { Allocator } from './allocator.js';
import type { CacheSizes } from './cache-sizes.js';
import { Committer } from './committer.js';
import type { BitmapStore } from './edit/bitmaps.js';
import type { ImageParts } from './edit/parts.js';
import { Frontier } from './frontier.js';
import { Autoclear, ExtensionType, findExtension, writeHeaderFields } from './header.js';
import type { OpenImage } from './image.js';
import {
  checkNotTruncated,
  claimOtherMetadata,
  findFrontier,
  readL1Table,
  readRefcountTable,
} from './inspect.js';
import { L2Tables } from './l2-tables.js';
import { Refcounts } from './refcounts.js';
import { Qcow2Writer, type WriterOptions } from './writer.js';

/** Reads and checks an image's tables, and puts its parts together. */
export async function openFormat(
  image: OpenImage,
  sizes: CacheSizes,
  options: WriterOptions,
): Promise<MappedFormat> {
  // Nothing changes a table, and so nothing asks for a write-back, before there is a committer.
  let committer: Committer | undefined;
  const writeBack = (): Promise<void> => committer!.writeBack();
  const l1 = await readL1Table(image);
  const tables = new L2Tables(image, l1, {
    sliceBytes: sizes.l2SliceBytes,
    limitBytes: sizes.l2HalfBytes,
    writeBack,
  });
  let refcounts: Refcounts | undefined;
  const readRefcounts = async (): Promise<Refcounts> =>
    (refcounts = new Refcounts(image, await readRefcountTable(image), {
      sliceBytes: sizes.refcountSliceBytes,
      limitBytes: sizes.refcountBytes,
      writeBack,
    }));
  const format: MappedFormat = {
    map: (offset, length) => tables.map(offset, length),
    peek: (offset, length) => tables.peek(offset, length),
    async close() {
      try {
        await committer?.close();
      } finally {
        tables.cache.close();
        refcounts?.cache.close();
      }
    },
  };
  try {
    if (!image.writable) {
      await checkNotTruncated(image, l1, readRefcounts);
      return { ...format, editing: editingOf(image) };
    }
    const counts = await readRefcounts();
    await claimOtherMetadata(image);
    const bitmaps = hasBitmaps(image)
      ? await (await import('./edit/bitmaps.js')).BitmapStore.open(image)
      : undefined;
    const frontier = new Frontier(image, counts, await findFrontier(image, l1, counts), (offset, length) => {
      committer!.release(offset, length, true);
    });
    await clearAutoclearBits(image);
    await bitmaps?.markInUse();
    const allocator = new Allocator(image, counts, frontier, options.passesDiscards);
    committer = new Committer(image, tables, counts, allocator);
    const editing = editingOf(image, { image, tables, refcounts: counts, allocator, committer }, bitmaps);
    return { ...format, editing, writer: new Qcow2Writer(image, tables, allocator, committer, options) };
  } catch (error) {
    await format.close();
    throw error;
  }
}

function hasBitmaps({ header }: OpenImage): boolean {
  return (
    (header.autoclear & Autoclear.bitmaps) !== 0n &&
    findExtension(header, ExtensionType.bitmaps) !== undefined
  );
}

function editingOf(image: OpenImage, parts?: ImageParts, bitmaps?: BitmapStore): Editing {
  let editor: Promise<ImageEditor> | undefined;
  return {
    hasBitmaps: hasBitmaps(image),
    editor: () =>
      (editor ??= import('./edit/editor.js').then(({ createEditor }) => createEditor(image, parts, bitmaps))),
  };
}

/** Such a bit vouches for something that a writer must keep up to date, so those that we do not know must go. */
async function clearAutoclearBits(image: OpenImage): Promise<void> {
  const { header, file } = image;
  const known = Autoclear.dataFileRaw | (hasBitmaps(image) ? Autoclear.bitmaps : 0n);
  if ((header.autoclear & ~known) === 0n) return;
  header.autoclear &= known;
  await writeHeaderFields(file, header, 'features');
  await file.flush();
}
