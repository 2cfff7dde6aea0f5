import { constants } from 'node:buffer';
import { Readable, Writable } from 'node:stream';
import { EngineError } from '../config/errors.js';
import type { IoBuffer } from '../engine/aio/buffer.js';
import { SPILL_BUFFER_BYTES } from '../engine/thread.js';
import type { Attachment } from './attachment.js';
import { DiskCall } from './messages.js';
import type { SpillPool } from './spill-pool.js';
import { settleAll } from '../engine/concurrency.js';
import type { ThreadLife } from './thread-life.js';

export interface OpenOptions {
  /** Default: whether the node is writable. */
  writable?: boolean;
  /** The id of the IOThread that serves the requests. Default: the node's home thread. */
  iothread?: string;
}

/** How many 1 MiB pieces of one request are in flight at once. */
const PARALLEL_PIECES = 8;

/**
 * A node, opened by the program that embeds the engine. Requests may overlap in time and then have no order.
 * They reject with an `EngineError`.
 */
export class Disk {
  private readonly unfinished = new Set<Promise<unknown>>();
  private closing: Promise<void> | undefined;

  constructor(
    private readonly attachment: Attachment,
    private readonly spill: SpillPool,
    private readonly detach: () => Promise<void>,
  ) {}

  /** In bytes, as of now. */
  get size(): number {
    return this.attachment.node.size;
  }

  get writable(): boolean {
    return this.attachment.options.writable;
  }

  read(offset: number, length: number): Promise<Buffer> {
    return this.request(offset, length, async () => {
      if (length > constants.MAX_LENGTH)
        throw new EngineError('EINVAL', `${length} bytes do not fit in a Buffer.`);
      const data = Buffer.allocUnsafe(length);
      await this.inPieces(length, async (start, index, piece) => {
        await this.call(DiskCall.read, offset + start, piece.length, index);
        piece.copyTo(data.subarray(start));
      });
      return data;
    });
  }

  /** Leave `data` unchanged until this settles. The write is durable only after `flush`. */
  write(offset: number, data: Uint8Array): Promise<void> {
    if (!(data instanceof Uint8Array)) {
      return Promise.reject(new EngineError('EINVAL', 'The data to write must be a Buffer or a Uint8Array.'));
    }
    return this.request(offset, data.length, () =>
      this.inPieces(data.length, (start, index, piece) => {
        // The piece holds stale data, which must not reach the disk in place of bytes that have gone.
        if (start + piece.length > data.length)
          throw new EngineError('EINVAL', 'The data was detached mid-write.');
        piece.copyFrom(data.subarray(start, start + piece.length));
        return this.call(DiskCall.write, offset + start, piece.length, index);
      }),
    );
  }

  /** With `unmap`, the space is freed if the node has `discard=unmap`. */
  writeZeroes(offset: number, length: number, { unmap = false }: { unmap?: boolean } = {}): Promise<void> {
    return this.request(offset, length, () => this.call(DiskCall.writeZeroes, offset, length, unmap ? 1 : 0));
  }

  /** Frees the space if the node has `discard=unmap`. The range then reads as its old data or as zeroes. */
  discard(offset: number, length: number): Promise<void> {
    return this.request(offset, length, () => this.call(DiskCall.discard, offset, length));
  }

  /** Makes durable every write to the node that has finished, whoever made it. */
  flush(): Promise<void> {
    return this.request(0, 0, () => this.call(DiskCall.flush));
  }

  /** `end` is inclusive, as in `fs.createReadStream`. */
  createReadStream({ start = 0, end = Infinity }: { start?: number; end?: number } = {}): Readable {
    return Readable.from(this.pieces(start, end + 1), {
      objectMode: false,
      highWaterMark: SPILL_BUFFER_BYTES,
    });
  }

  /** The stream flushes before it finishes. */
  createWriteStream({ start = 0 }: { start?: number } = {}): Writable {
    let offset = start;
    return new Writable({
      highWaterMark: SPILL_BUFFER_BYTES,
      writev: (chunks: { chunk: Buffer }[], done) => {
        const data = chunks.length === 1 ? chunks[0]!.chunk : Buffer.concat(chunks.map(({ chunk }) => chunk));
        this.write(offset, data).then(() => {
          done();
        }, done);
        offset += data.length;
      },
      final: (done) => {
        this.flush().then(() => {
          done();
        }, done);
      },
    });
  }

  /** Finishes the requests already made, flushes, and lets go of the node. */
  close(): Promise<void> {
    return (this.closing ??= Promise.allSettled(this.unfinished)
      .finally(this.attachment.node.hurry())
      .then(this.detach));
  }

  private async *pieces(start: number, end: number): AsyncGenerator<Buffer> {
    for (let offset = start; offset < Math.min(end, this.size); offset += SPILL_BUFFER_BYTES) {
      yield await this.read(offset, Math.min(SPILL_BUFFER_BYTES, end - offset, this.size - offset));
    }
  }

  /** Checks the whole range first, so that a bad request changes nothing. */
  private async request<T>(offset: number, length: number, perform: () => Promise<T>): Promise<T> {
    const { name } = this.attachment.node;
    if (this.closing !== undefined) throw new EngineError('EBADF', `Disk "${name}" is closed.`);
    if (![offset, length].every((value) => Number.isSafeInteger(value) && value >= 0)) {
      throw new EngineError('EINVAL', 'An offset or a length must be a whole number, from 0 to 2^53 - 1.');
    }
    if (offset + length > this.size) {
      throw new EngineError(
        'EINVAL',
        `${length} bytes at offset ${offset} are outside disk "${name}", which has ${this.size}.`,
      );
    }
    const result = perform();
    this.unfinished.add(result);
    try {
      return await result;
    } finally {
      this.unfinished.delete(result);
    }
  }

  private async inPieces(
    length: number,
    transfer: (start: number, index: number, piece: IoBuffer) => Promise<void>,
  ): Promise<void> {
    let next = 0;
    const work = async (): Promise<void> => {
      while (next < length) {
        const start = next;
        next += SPILL_BUFFER_BYTES;
        await this.spill.carry((index, buffer) =>
          transfer(start, index, buffer.slice(0, Math.min(buffer.length, length - start))),
        );
      }
    };
    const workers = Math.min(PARALLEL_PIECES, Math.ceil(length / SPILL_BUFFER_BYTES));
    await (workers === 1 ? work() : settleAll(Array.from({ length: workers }, work)));
  }

  private async call(call: number, offset = 0, length = 0, extra = 0): Promise<void> {
    const { attachment } = this;
    for (;;) {
      while (attachment.isSuspended) await attachment.reinstated();
      const { life } = attachment.threads[0]!;
      try {
        await life.mailbox.call(call, [attachment.backendId, offset, length, extra]);
        return;
      } catch (error) {
        if (!this.mustRedo(life)) throw error;
      }
    }
  }

  private mustRedo(life: ThreadLife): boolean {
    return life.hasDied && this.attachment.isSuspended;
  }
}
