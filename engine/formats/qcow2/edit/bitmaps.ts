import { EngineError } from '../../../../config/errors.js';
import { type BitmapMemory, DirtyBits, MAX_BITMAP_BYTES } from '../../../block/bitmaps/dirty-bits.js';
import type { BitmapRecord } from '../../../block/image-editor.js';
import { CorruptImageError } from '../../../block/image-file.js';
import { alignDown } from '../../../block/offsets.js';
import {
  type BitmapDirectory,
  encodeBitmapEntry,
  encodeBitmapExtension,
  markedInUse,
  readBitmapDirectory,
  type StoredBitmap,
} from '../bitmap-directory.js';
import { pointerOffset, writePointer } from '../entries.js';
import { POINTER_BYTES, SECTOR_BYTES } from '../geometry.js';
import { Autoclear, ExtensionType } from '../header.js';
import type { OpenImage } from '../image.js';
import { claim } from '../inspect.js';
import { rewriteHeader, withExtension } from './header.js';
import { type ImageParts, type Place, releaseTables, type WriteTable, writeTables } from './parts.js';

/** In the last byte of a table entry that has no cluster: all its bits are set. */
const ALL_ONES_FLAG = 1;

/** An image's persistent bitmaps. `ImageEditor` gives the contracts. */
export class BitmapStore {
  /** As they were found, before they were marked in use. */
  readonly records: BitmapRecord[];

  /** In a writable image, it also protects their clusters. */
  static async open(image: OpenImage): Promise<BitmapStore> {
    const directory = await readBitmapDirectory(image.file, image.header);
    const store = new BitmapStore(image, directory);
    if (directory === undefined || !image.writable) return store;
    claim(image, 'bitmap directory', directory.offset, directory.length);
    for (const bitmap of directory.bitmaps)
      for (const { offset, length } of await store.placesOf(bitmap)) claim(image, 'bitmap', offset, length);
    return store;
  }

  private constructor(
    private readonly image: OpenImage,
    private directory: BitmapDirectory | undefined,
  ) {
    this.records = this.bitmaps.map(
      ({ name, granularityBytes, auto, inUse, isUnderstood, tableEntryCount }) => ({
        name,
        granularityBytes,
        recording: auto,
        inconsistent: inUse || !isUnderstood || tableEntryCount !== this.entryCountFor(granularityBytes),
      }),
    );
  }

  /** Before the first write to the disk. Only flags change, so a torn write does no harm. */
  async markInUse(): Promise<void> {
    if (this.bitmaps.every(({ inUse }) => inUse)) return;
    const directory = this.directory!;
    directory.bitmaps = directory.bitmaps.map(markedInUse);
    const bytes = Buffer.concat(directory.bitmaps.map(({ entry }) => entry));
    await this.image.file.write(directory.offset, bytes.subarray(0, directory.length));
    await this.image.file.flush();
  }

  async load(name: string, into: BitmapMemory): Promise<void> {
    const { file, geometry } = this.image;
    const bits = new DirtyBits(into);
    const table = await this.readTable(this.bitmaps.find((bitmap) => bitmap.name === name)!);
    const totalBytes = this.bytesFor(bits.granularityBytes);
    for (let at = 0, start = 0; start < totalBytes; at += POINTER_BYTES, start += geometry.clusterBytes) {
      const offset = pointerOffset(table, at);
      const length = Math.min(geometry.clusterBytes, totalBytes - start);
      if (!geometry.isClusterAligned(offset) || offset + length > file.size)
        throw new CorruptImageError(file, `a cluster of its bitmap ${JSON.stringify(name)} is out of place`);
      if (offset !== 0) bits.bytes(start, length).set(await file.read(offset, length));
      else if (table[at + POINTER_BYTES - 1]! & ALL_ONES_FLAG) bits.bytes(start, length).fill(0xff);
    }
    bits.clear(Math.ceil(this.diskBytes / bits.granularityBytes) * bits.granularityBytes);
  }

  async add(parts: ImageParts, name: string, granularityBytes: number): Promise<void> {
    const { header, file } = this.image;
    if (header.version === 2)
      throw new EngineError('ENOTSUP', `${file.name} is a version 2 image, which cannot store bitmaps.`);
    if (this.bitmaps.some((bitmap) => bitmap.name === name))
      throw new EngineError('EEXIST', `${file.name} already has a bitmap ${JSON.stringify(name)}.`);
    const bits = DirtyBits.create(granularityBytes);
    bits.recording = true;
    await this.replace(parts, [], async (write) => [markedInUse(await this.write(name, bits, write))]);
  }

  remove(parts: ImageParts, name: string): Promise<void> {
    return this.replace(parts, [name], () => Promise.resolve([]));
  }

  store(parts: ImageParts, bitmaps: Map<string, BitmapMemory>): Promise<void> {
    return this.replace(parts, [...bitmaps.keys()], async (write) => {
      const stored: StoredBitmap[] = [];
      for (const [name, memory] of bitmaps) stored.push(await this.write(name, new DirtyBits(memory), write));
      return stored;
    });
  }

  private get bitmaps(): StoredBitmap[] {
    return this.directory?.bitmaps ?? [];
  }

  private get diskBytes(): number {
    return alignDown(this.image.header.size, SECTOR_BYTES);
  }

  private bytesFor(granularityBytes: number): number {
    return Math.ceil(this.diskBytes / granularityBytes / 8);
  }

  private entryCountFor(granularityBytes: number): number {
    return this.image.geometry.clustersFor(this.bytesFor(granularityBytes));
  }

  /** Nothing is changed in place: the header goes over to a new directory, and then the old clusters are freed. */
  private async replace(
    parts: ImageParts,
    names: string[],
    writeNew: (write: WriteTable) => Promise<StoredBitmap[]>,
  ): Promise<void> {
    const { header } = this.image;
    let obsolete: Place[] = this.directory === undefined ? [] : [this.directory];
    for (const bitmap of this.bitmaps)
      if (names.includes(bitmap.name)) obsolete = obsolete.concat(await this.placesOf(bitmap));
    const directory = await writeTables(parts, async (write) => {
      const bitmaps = [
        ...this.bitmaps.filter(({ name }) => !names.includes(name)),
        ...(await writeNew(write)),
      ];
      const bytes = Buffer.concat(bitmaps.map(({ entry }) => entry));
      return bitmaps.length === 0 ? undefined : { offset: await write(bytes), length: bytes.length, bitmaps };
    });
    await rewriteHeader(this.image, {
      extensions: withExtension(header, ExtensionType.bitmaps, directory && encodeBitmapExtension(directory)),
      autoclear: directory ? header.autoclear | Autoclear.bitmaps : header.autoclear & ~Autoclear.bitmaps,
    });
    this.directory = directory;
    releaseTables(parts, obsolete);
  }

  private async write(name: string, bits: DirtyBits, write: WriteTable): Promise<StoredBitmap> {
    const { geometry, file } = this.image;
    const { granularityBytes, recording: auto } = bits;
    const totalBytes = this.bytesFor(granularityBytes);
    if (totalBytes === 0 || totalBytes > MAX_BITMAP_BYTES) {
      const problem = totalBytes === 0 ? 'the disk is empty' : 'it would take more than 512 MiB';
      throw new EngineError(
        'EINVAL',
        `${file.name} cannot store bitmap ${JSON.stringify(name)}: ${problem}.`,
      );
    }
    const tableEntryCount = this.entryCountFor(granularityBytes);
    const table = Buffer.alloc(tableEntryCount * POINTER_BYTES);
    const spanBytes = geometry.clusterBytes * 8 * granularityBytes;
    // The format wants the bits past the end of the disk to be zero.
    const spareBits = totalBytes * 8 - Math.ceil(this.diskBytes / granularityBytes);
    for (let index = 0; index < tableEntryCount; index++) {
      const end = Math.min(this.diskBytes, (index + 1) * spanBytes);
      if (bits.find(true, index * spanBytes, end) === end) continue;
      const start = index * geometry.clusterBytes;
      const bytes = Buffer.from(bits.bytes(start, Math.min(geometry.clusterBytes, totalBytes - start)));
      if (index === tableEntryCount - 1) bytes[bytes.length - 1]! &= 0xff >> spareBits;
      writePointer(table, index * POINTER_BYTES, await write(bytes), false);
    }
    return encodeBitmapEntry({
      name,
      granularityBytes,
      auto,
      tableEntryCount,
      tableOffset: await write(table),
    });
  }

  private readTable({ name, tableOffset, tableEntryCount }: StoredBitmap): Promise<Buffer> {
    const { file, geometry } = this.image;
    const length = tableEntryCount * POINTER_BYTES;
    if (tableEntryCount * geometry.clusterBytes > MAX_BITMAP_BYTES || tableOffset + length > file.size)
      throw new CorruptImageError(file, `the table of its bitmap ${JSON.stringify(name)} is out of place`);
    return file.read(tableOffset, length);
  }

  private async placesOf(bitmap: StoredBitmap): Promise<Place[]> {
    const table = await this.readTable(bitmap);
    const places = [{ offset: bitmap.tableOffset, length: table.length }];
    for (let at = 0; at < table.length; at += POINTER_BYTES) {
      const offset = pointerOffset(table, at);
      if (offset !== 0) places.push({ offset, length: this.image.geometry.clusterBytes });
    }
    return places;
  }
}
