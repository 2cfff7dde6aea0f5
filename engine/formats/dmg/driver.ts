import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { Driver, DriverContext, DriverDefinition, Extent } from '../../block/driver.js';
import { imageFileOf } from '../../block/image-file.js';
import type { BlockNode } from '../../block/node.js';
import { createSize, type SharedSize } from '../../block/size.js';
import { concurrently } from '../../concurrency.js';
import { type Chunk, CHUNK_KINDS, readChunks } from './chunks.js';
import { Expander } from './expander.js';

const PARALLEL_PIECES = 8;
/** A chunk in the table that all threads share. */
const Row = { kind: 0, start: 1, length: 2, hostOffset: 3, storedBytes: 4, cells: 5 } as const;

interface Shared {
  size: SharedSize;
  table: Float64Array;
}

class DmgDriver implements Driver {
  readonly size: SharedSize;
  private readonly table: Float64Array;
  private readonly file: BlockNode;
  private readonly expander: Expander;

  constructor({ thread, children }: DriverContext<unknown>, { size, table }: Shared) {
    this.size = size;
    this.table = table;
    this.file = children.file!;
    this.expander = new Expander(thread, this.file);
  }

  read(offset: number, buffer: IoBuffer): Promise<void> {
    return concurrently(PARALLEL_PIECES, async (add) => {
      for (let done = 0; done < buffer.length;) {
        const chunk = this.chunkAt(offset + done);
        const skip = offset + done - chunk.start;
        const piece = buffer.slice(done, Math.min(buffer.length - done, chunk.length - skip));
        if (chunk.kind === 'zero') piece.zero();
        else if (chunk.kind === 'raw') await add(this.file.read(chunk.hostOffset + skip, piece));
        else await add(this.expander.read(chunk, skip, piece));
        done += piece.length;
      }
    });
  }

  blockStatus(offset: number, limit: number): Promise<Extent> {
    const { kind, start, length, hostOffset } = this.chunkAt(offset);
    return Promise.resolve({
      length: Math.min(limit, start + length - offset),
      data: kind !== 'zero',
      zero: kind === 'zero',
      ...(kind === 'raw' ? { hostOffset: hostOffset + offset - start } : { compressed: kind !== 'zero' }),
    });
  }

  close(): Promise<void> {
    this.expander.close();
    return Promise.resolve();
  }

  private chunkAt(offset: number): Chunk {
    let [low, high] = [0, this.table.length / Row.cells - 1];
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if (this.table[middle * Row.cells + Row.start]! <= offset) low = middle;
      else high = middle - 1;
    }
    const cell = (column: number): number => this.table[low * Row.cells + column]!;
    return {
      kind: CHUNK_KINDS[cell(Row.kind)]!,
      start: cell(Row.start),
      length: cell(Row.length),
      hostOffset: cell(Row.hostOffset),
      storedBytes: cell(Row.storedBytes),
    };
  }
}

export const dmg: DriverDefinition<OptionsOf<'dmg'>, Shared> = {
  childRoles: ['file'],
  childAccess: () => ({ read: true, write: false, exclusive: true }),
  describe: async (file) => ({ 'virtual-size': (await readChunks(file)).size }),
  async open(context) {
    const { chunks, size } = await readChunks(
      imageFileOf(context.children.file!, context.thread.aio.buffers),
    );
    const table = new Float64Array(
      new SharedArrayBuffer(chunks.length * Row.cells * Float64Array.BYTES_PER_ELEMENT),
    );
    chunks.forEach(({ kind, start, length, hostOffset, storedBytes }, index) => {
      table.set([CHUNK_KINDS.indexOf(kind), start, length, hostOffset, storedBytes], index * Row.cells);
    });
    const shared = { size: createSize(size), table };
    return { driver: new DmgDriver(context, shared), shared };
  },
  attach: (context, shared) => new DmgDriver(context, shared),
};
