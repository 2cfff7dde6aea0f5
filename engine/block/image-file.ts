import { EngineError } from '../../config/errors.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { BlockNode } from './node.js';

const PIECE_BYTES = 1024 * 1024;

/** An image's file as plain bytes, for headers and tables. The caller bounds the lengths it asks for. */
export interface ImageFile {
  /** For messages. */
  readonly name: string;
  readonly size: number;
  /** What lies past the end reads as zeroes. */
  read(offset: number, length: number): Promise<Buffer>;
  /** Grows the file if it must. Leave `bytes` unchanged until this settles. */
  write(offset: number, bytes: Uint8Array): Promise<void>;
  flush(): Promise<void>;
  truncate(size: number): Promise<void>;
}

/** An image's own structures are wrong. */
export class CorruptImageError extends EngineError {
  constructor(
    file: Pick<ImageFile, 'name'>,
    readonly problem: string,
  ) {
    super('EIO', `${file.name} is corrupt: ${problem}.`);
  }
}

export function imageFileOf(node: BlockNode, buffers: BufferPool): ImageFile {
  return {
    name: node.filename,
    get size() {
      return node.size;
    },
    async read(offset, length) {
      const bytes = Buffer.alloc(length);
      const available = Math.min(length, node.size - offset);
      for (let done = 0; done < available; done += PIECE_BYTES) {
        await buffers.borrow(Math.min(PIECE_BYTES, available - done), async (piece) => {
          await node.read(offset + done, piece);
          piece.copyTo(bytes.subarray(done));
        });
      }
      return bytes;
    },
    async write(offset, bytes) {
      await node.grow(offset + bytes.length);
      for (let done = 0; done < bytes.length; done += PIECE_BYTES) {
        await buffers.borrow(Math.min(PIECE_BYTES, bytes.length - done), (piece) => {
          piece.copyFrom(bytes.subarray(done, done + piece.length));
          return node.write(offset + done, piece);
        });
      }
    },
    flush: () => node.flush(),
    truncate: (size) => node.truncate(size),
  };
}

const TWO_TO_32 = 2 ** 32;

/** Exact up to 2^53. A larger value comes out as some number above that, which no bound admits. */
export function readU64BE(bytes: Buffer, offset: number): number {
  return bytes.readUInt32BE(offset) * TWO_TO_32 + bytes.readUInt32BE(offset + 4);
}

export function writeU64BE(bytes: Buffer, offset: number, value: number): void {
  bytes.writeUInt32BE(Math.floor(value / TWO_TO_32), offset);
  bytes.writeUInt32BE(value % TWO_TO_32, offset + 4);
}
