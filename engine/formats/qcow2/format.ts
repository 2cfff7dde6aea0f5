import type { MappedFormat } from '../../block/mapped/format.js';
import { Allocator } from './allocator.js';
import type { CacheSizes } from './cache-sizes.js';
import { Committer } from './committer.js';
import { Frontier } from './frontier.js';
import { Autoclear, writeHeaderFields } from './header.js';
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
      return format;
    }
    const counts = await readRefcounts();
    await claimOtherMetadata(image);
    const frontier = new Frontier(image, counts, await findFrontier(image, l1, counts), (offset, length) => {
      committer!.release(offset, length, true);
    });
    await clearAutoclearBits(image);
    const allocator = new Allocator(image, counts, frontier, options.passesDiscards);
    committer = new Committer(image, tables, counts, allocator);
    return { ...format, writer: new Qcow2Writer(image, tables, allocator, committer, options) };
  } catch (error) {
    await format.close();
    throw error;
  }
}

/** Such a bit vouches for something that a writer must keep up to date. We keep up only a raw data file. */
async function clearAutoclearBits({ header, file }: OpenImage): Promise<void> {
  if ((header.autoclear & ~Autoclear.dataFileRaw) === 0n) return;
  header.autoclear &= Autoclear.dataFileRaw;
  await writeHeaderFields(file, header, 'features');
  await file.flush();
}
