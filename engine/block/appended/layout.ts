import { CorruptImageError, type ImageFile } from '../image-file.js';
import { Kind } from '../mapped/format.js';
import type { AppendedSpec, DirectorySpec, Place, Region } from './spec.js';

export const SLICE_BYTES = 4096;
const SECTOR_BYTES = 512;
const MAX_DIRECTORY_BYTES = 32 * 1024 * 1024;

export const ABSENT: Place = { kind: Kind.absent, hostOffset: 0 };
export const ZERO: Place = { kind: Kind.zero, hostOffset: 0 };

/** For the many formats in which offset 0 stands for no block. */
export function dataAt(hostOffset: number): Place {
  return hostOffset === 0 ? ABSENT : { kind: Kind.data, hostOffset };
}

/** Where an image's tables lie, and whether what they say can be so. */
export class BlockLayout {
  readonly blockCount: number;
  /** A lone table may list blocks past the end of the disk, as when a VHD's geometry falls short of its size. */
  readonly listedCount: number;
  readonly tableBytes: number;
  readonly tableCount: number;
  readonly directory: DirectorySpec | undefined;
  /** One for each copy. */
  readonly directories: Buffer[] = [];
  readonly copies: number[];
  /** The metadata that has a fixed place. */
  readonly regions: Region[];

  static async read(file: ImageFile, spec: AppendedSpec): Promise<BlockLayout> {
    const layout = new BlockLayout(file, spec);
    const { directory } = layout;
    if (directory === undefined) return layout;
    const length = directory.entryCount * directory.entryBytes;
    if (length > MAX_DIRECTORY_BYTES)
      throw new CorruptImageError(file, `its directory has ${length} bytes, and the limit is 32 MiB`);
    for (const offset of directory.offsets) layout.directories.push(await file.read(offset, length));
    return layout;
  }

  private constructor(
    readonly file: ImageFile,
    readonly spec: AppendedSpec,
  ) {
    const { root, entryCount, entryBytes } = spec.table;
    this.blockCount = Math.ceil(spec.size / spec.blockBytes);
    const isPlain = typeof root === 'number' && spec.table.entryOf === undefined;
    this.listedCount = isPlain ? entryCount : this.blockCount;
    this.tableBytes = entryCount * entryBytes;
    this.directory = typeof root === 'number' ? undefined : root;
    this.tableCount = this.directory?.entryCount ?? 1;
    this.copies = [...(this.directory?.offsets ?? [0]).keys()];
    const roots =
      typeof root === 'number'
        ? [{ name: 'the table of blocks', offset: root, length: this.tableBytes }]
        : root.offsets.map((offset, copy) => ({
            name: copy === 0 ? 'the directory' : 'the spare directory',
            offset,
            length: root.entryCount * root.entryBytes,
          }));
    this.regions = [...spec.regions];
    for (const region of roots) {
      const problem = region.length > 0 && this.problemAt(region.offset, region.length, () => region.name);
      if (problem) throw new CorruptImageError(file, problem);
      this.regions.push(region);
    }
    if (
      !Number.isSafeInteger(spec.size) ||
      (spec.size > 0 && !(this.tableOf(this.blockCount - 1) < this.tableCount))
    )
      throw new CorruptImageError(file, `its tables are too small for a disk of ${spec.size} bytes`);
  }

  entryOf(block: number): number {
    return this.spec.table.entryOf?.(block) ?? block;
  }

  tableOf(block: number): number {
    return Math.floor(this.entryOf(block) / this.spec.table.entryCount);
  }

  /** 0 if there is no such table yet. */
  tableOffset(table: number, copy: number): number {
    const { root } = this.spec.table;
    return typeof root === 'number' ? root : root.decode(this.directories[copy]!, table * root.entryBytes);
  }

  tableProblem(table: number, copy: number): string | undefined {
    if (this.directory === undefined) return undefined;
    const offset = this.tableOffset(table, copy);
    const name = (): string => `${copy === 0 ? 'table' : 'spare table'} ${table}`;
    if (offset % SECTOR_BYTES !== 0) return `the directory's entry for ${name()} is not valid`;
    return this.problemAt(offset, this.tableBytes, name);
  }

  /** What a block's entry says, or else what is wrong with it. */
  placeOf(block: number, bytes: Buffer, at: number): Place | string {
    const { table, blockBytes, size } = this.spec;
    const place = table.decode(bytes, at);
    if (place?.kind === Kind.absent || place?.kind === Kind.zero) return place;
    const guestOffset = block * blockBytes;
    if (place === undefined || (place.kind === Kind.data && place.hostOffset % SECTOR_BYTES !== 0))
      return `the table entry for offset ${guestOffset} is not valid`;
    const length = place.kind === Kind.data ? Math.max(1, Math.min(blockBytes, size - guestOffset)) : 1;
    return this.problemAt(place.hostOffset, length, () => `the data for offset ${guestOffset}`) ?? place;
  }

  private problemAt(offset: number, length: number, name: () => string): string | undefined {
    if (!(offset + length <= this.file.size))
      return `it is truncated, or a pointer is damaged: ${name()} lies past the end of the file, at ${offset}`;
    for (const region of this.regions) {
      if (offset < region.offset + region.length && region.offset < offset + length && region.length > 0)
        return `${name()} overlaps ${region.name}`;
    }
    return undefined;
  }
}
