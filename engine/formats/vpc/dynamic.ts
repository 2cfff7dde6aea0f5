import { ABSENT } from '../../block/appended/layout.js';
import { openAppendedFormat, PUBLISHED_BYTES } from '../../block/appended/open.js';
import type { AppendedSpec, AppendSpec } from '../../block/appended/spec.js';
import type { DriverContext } from '../../block/driver.js';
import type { ImageFile } from '../../block/image-file.js';
import {
  type Allocation,
  type FormatHost,
  type FormatWriter,
  Kind,
  type MappedFormat,
  type Mapping,
} from '../../block/mapped/format.js';
import { openMappedImage } from '../../block/mapped/home.js';
import type { BlockNode } from '../../block/node.js';
import { alignDown, alignUp } from '../../block/offsets.js';
import { type Footer, FOOTER_BYTES, SECTOR_BYTES } from './footer.js';
import { ABSENT_ENTRY, ENTRY_BYTES, type Header, HEADER_BYTES } from './header.js';

/** Keeps new blocks on the host's pages. */
const DATA_ALIGNMENT_BYTES = 4096;

export function specOf(
  footer: Footer,
  { tableOffset, entryCount, blockBytes, bitmapBytes }: Header,
): AppendedSpec {
  return {
    size: footer.size,
    blockBytes,
    regions: [
      { name: 'the copy of the footer', offset: 0, length: FOOTER_BYTES },
      { name: 'the dynamic header', offset: footer.headerOffset, length: HEADER_BYTES },
    ],
    table: {
      root: tableOffset,
      entryBytes: ENTRY_BYTES,
      entryCount,
      decode(bytes, at) {
        const sector = bytes.readUInt32BE(at);
        return sector === ABSENT_ENTRY
          ? ABSENT
          : { kind: Kind.data, hostOffset: sector * SECTOR_BYTES + bitmapBytes };
      },
    },
  };
}

function appendSpecOf(node: BlockNode, file: ImageFile, footer: Footer, { bitmapBytes }: Header): AppendSpec {
  return {
    encode: (bytes, at, hostOffset) => bytes.writeUInt32BE((hostOffset - bitmapBytes) / SECTOR_BYTES, at),
    align: (offset) => alignUp(offset + bitmapBytes, DATA_ALIGNMENT_BYTES) - bitmapBytes,
    limitBytes: ABSENT_ENTRY * SECTOR_BYTES,
    blockPrefix: Buffer.alloc(bitmapBytes, 0xff),
    async begin() {
      if (!footer.isAtEnd && node.resizable) await file.write(alignUp(file.size, SECTOR_BYTES), footer.bytes);
    },
    // The footer that this leaves behind lies in or before the next block's bitmap, and never in its data.
    async makeRoom(_start, end) {
      if (end + FOOTER_BYTES > file.size) await file.write(end, footer.bytes);
    },
    async finish(usedBytes) {
      if (file.size === usedBytes + FOOTER_BYTES || !node.resizable) return;
      await file.write(usedBytes, footer.bytes);
      await file.flush();
      await file.truncate(usedBytes + FOOTER_BYTES);
    },
  };
}

/**
 * Windows sets only the bits of the sectors that it has written, and reads the others as zeroes. So a block counts
 * as writable only once its bitmap is known to be full, and its first write fills that.
 */
class FullBitmaps implements MappedFormat {
  readonly writer: FormatWriter;
  /** A bit for each block. */
  private readonly known: Uint8Array;

  constructor(
    private readonly blocks: MappedFormat,
    private readonly file: ImageFile,
    private readonly header: Header,
    private readonly host: FormatHost,
  ) {
    const writer = blocks.writer!;
    this.known = new Uint8Array(Math.ceil(header.entryCount / 8));
    this.writer = {
      begin: writer.begin,
      allocate: (offset, length) => this.allocate(offset, length),
      canClear: (mode) => writer.canClear(mode),
      clear: (offset, length, mode) => writer.clear(offset, length, mode),
      flush: () => writer.flush(),
    };
  }

  async map(offset: number, length: number): Promise<Mapping> {
    return this.screen(offset, await this.blocks.map(offset, length));
  }

  peek(offset: number, length: number): Mapping | undefined {
    const mapping = this.blocks.peek(offset, length);
    return mapping && this.screen(offset, mapping);
  }

  close(): Promise<void> {
    return this.blocks.close();
  }

  private screen(offset: number, mapping: Mapping): Mapping {
    const block = Math.floor(offset / this.header.blockBytes);
    const isKnown = (this.known[block >>> 3]! & (1 << (block & 7))) !== 0;
    return mapping.kind !== Kind.writableData || isKnown ? mapping : { ...mapping, kind: Kind.data };
  }

  private async allocate(offset: number, wanted: number): Promise<Allocation> {
    const { blockBytes } = this.header;
    const start = alignDown(offset, blockBytes);
    const { kind, length, hostOffset } = await this.blocks.map(
      offset,
      Math.min(wanted, start + blockBytes - offset),
    );
    const isNew = kind !== Kind.writableData;
    if (!isNew) await this.fillBitmap(hostOffset - (offset - start));
    const block = start / blockBytes;
    this.known[block >>> 3]! |= 1 << (block & 7);
    if (isNew) return this.blocks.writer!.allocate(offset, length);
    this.host.changed(start, blockBytes);
    const commit = (): Promise<void> => Promise.resolve();
    return { start: offset, end: offset + length, hostOffset, zeroed: false, commit, abort: () => undefined };
  }

  private async fillBitmap(dataOffset: number): Promise<void> {
    const { bitmapBytes } = this.header;
    const bitmap = await this.file.read(dataOffset - bitmapBytes, bitmapBytes);
    if (bitmap.some((byte) => byte !== 0xff))
      await this.file.write(dataOffset - bitmapBytes, bitmap.fill(0xff));
  }
}

export function openForWriting(
  context: DriverContext<unknown>,
  file: ImageFile,
  footer: Footer,
  header: Header,
): ReturnType<typeof openMappedImage> {
  const node = context.children.file!;
  const { buffers } = context.thread.aio;
  const spec = { ...specOf(footer, header), append: appendSpecOf(node, file, footer, header) };
  return openMappedImage(context, {
    size: spec.size,
    publishedBytes: PUBLISHED_BYTES,
    layout: { granuleBytes: spec.blockBytes, clusterBytes: spec.blockBytes, dataRole: 'file' },
    openFormat: async (host) =>
      new FullBitmaps(await openAppendedFormat({ node, buffers, host }, spec), file, header, host),
  });
}
