// Differencing VHD and VHDX images have blocks of which only some sectors are present. A bitmap tells which.
import { openAppendedFormat, PUBLISHED_BYTES } from '../../block/appended/open.js';
import type { AppendedSpec } from '../../block/appended/spec.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import type { DriverContext } from '../../block/driver.js';
import { Kind, type MappedFormat, type Mapping } from '../../block/mapped/format.js';
import { openMappedImage } from '../../block/mapped/home.js';
import { TableCache } from '../../block/mapped/table-cache.js';
import type { BlockNode } from '../../block/node.js';
import { alignDown } from '../../block/offsets.js';

const PAGE_BYTES = 4096;
const CACHE_BYTES = 16 * 1024 * 1024;
/** File systems write in such units. One that is only partly present is not published, and is read from home. */
const GRANULE_BYTES = 4096;

/** The file from `offset` to the end of its page. Undefined if that is not in memory yet. */
export type PeekFile = (offset: number) => Buffer | undefined;

export interface BitmapSpec {
  sectorBytes: number;
  /** The bit of a byte that stands for each of its eight sectors. */
  maskOf(sectorInByte: number): number;
  /** Where a block's bitmap starts, inside the file. Null if the whole block is present, and undefined if `peek` was. */
  locate(block: number, dataOffset: number, peek: PeekFile): number | null | undefined | Error;
}

class BitmappedFormat implements MappedFormat {
  private readonly pages: TableCache;
  /** The page that `narrow` last found missing. */
  private wantedPage = 0;

  constructor(
    private readonly blocks: MappedFormat,
    private readonly blockBytes: number,
    private readonly spec: BitmapSpec,
    file: BlockNode,
    buffers: BufferPool,
  ) {
    this.pages = new TableCache(buffers, {
      sliceBytes: PAGE_BYTES,
      limitBytes: CACHE_BYTES,
      read: (page, buffer) => file.read(page, buffer.slice(0, Math.min(PAGE_BYTES, file.size - page))),
      writeBack: () => Promise.resolve(),
    });
  }

  async map(offset: number, length: number): Promise<Mapping> {
    const whole = await this.blocks.map(offset, length);
    for (;;) {
      const mapping = this.narrow(offset, whole);
      if (mapping instanceof Error) throw mapping;
      if (mapping !== undefined) return mapping;
      await this.pages.use(this.wantedPage, () => undefined);
    }
  }

  peek(offset: number, length: number): Mapping | undefined {
    const whole = this.blocks.peek(offset, length);
    const mapping = whole && this.narrow(offset, whole);
    return mapping instanceof Error ? undefined : mapping;
  }

  close(): Promise<void> {
    this.pages.close();
    return this.blocks.close();
  }

  /** Cuts a run of blocks down to its first sectors that are all present or all absent. */
  private narrow(offset: number, whole: Mapping): Mapping | undefined | Error {
    if (whole.kind !== Kind.data) return whole;
    const { blockBytes, spec } = this;
    const skip = offset % blockBytes;
    const length = Math.min(whole.length, blockBytes - skip);
    const bitmapOffset = spec.locate((offset - skip) / blockBytes, whole.hostOffset - skip, this.peekFile);
    if (bitmapOffset === null) return { ...whole, length };
    if (typeof bitmapOffset !== 'number') return bitmapOffset;
    const first = Math.floor(skip / spec.sectorBytes);
    const bytes = this.peekFile(bitmapOffset + (first >> 3));
    if (bytes === undefined) return undefined;
    const base = alignDown(first, 8);
    const has = (sector: number): boolean => (bytes[(sector - base) >> 3]! & spec.maskOf(sector & 7)) !== 0;
    const end = Math.min(Math.ceil((skip + length) / spec.sectorBytes), base + 8 * bytes.length);
    const isPresent = has(first);
    let next = first + 1;
    while (next < end && has(next) === isPresent) next++;
    return {
      kind: isPresent ? Kind.data : Kind.absent,
      length: Math.min(length, next * spec.sectorBytes - skip),
      hostOffset: isPresent ? whole.hostOffset : 0,
    };
  }

  private readonly peekFile: PeekFile = (offset) => {
    this.wantedPage = alignDown(offset, PAGE_BYTES);
    return this.pages.peek(this.wantedPage)?.subarray(offset - this.wantedPage);
  };
}

/** Opens it read-only. */
export function openBitmappedImage(
  context: DriverContext<unknown>,
  spec: AppendedSpec,
  bitmaps: BitmapSpec,
): ReturnType<typeof openMappedImage> {
  const node = context.children.file!;
  const { buffers } = context.thread.aio;
  const { size, blockBytes } = spec;
  return openMappedImage(context, {
    size,
    publishedBytes: PUBLISHED_BYTES,
    layout: { granuleBytes: Math.min(GRANULE_BYTES, blockBytes), clusterBytes: blockBytes, dataRole: 'file' },
    async openFormat(host) {
      const blocks = await openAppendedFormat({ node, buffers, host }, { ...spec, append: undefined });
      return new BitmappedFormat(blocks, blockBytes, bitmaps, node, buffers);
    },
  });
}
