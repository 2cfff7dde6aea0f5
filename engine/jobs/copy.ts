import type { IoBuffer } from '../aio/buffer.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { Extent } from '../block/driver.js';
import type { BlockNode } from '../block/node.js';
import { alignDown, alignUp } from '../block/offsets.js';
import { settleAll } from '../concurrency.js';
import { Pacer } from '../pacer.js';

const CHUNK_BYTES = 1024 * 1024;
/** Zeroing may fall back to writing, so even that is done in steps that can be counted and stopped. */
const ZERO_CHUNK_BYTES = 256 * 1024 * 1024;

export type CopySource = Pick<BlockNode, 'size' | 'read' | 'blockStatus'>;
export type CopyTarget = Pick<BlockNode, 'write' | 'writeCompressed' | 'writeZeroes'>;

export interface CopyOptions {
  /** A multiple of `unitBytes`. */
  start: number;
  /** What lies past the end of the source counts as zeroes. */
  end: number;
  /** The target's cluster size, or the least run of zeroes worth a hole. Requests keep to multiples of it. */
  unitBytes: number;
  /** `skip` where the target already reads as zeroes, and `write` to allocate all of it. */
  zeroes: 'skip' | 'unmap' | 'write';
  /** Leave out what the source takes from its backing chain. */
  topOnly: boolean;
  compress: boolean;
  parallelRequests: number;
  /** Start the writes in the order of their offsets, so that a target that allocates comes out sequential. */
  inOrder: boolean;
  /** Told of every finished range. It may hold the copy back, or throw to stop it. */
  onProgress(bytes: number): void | Promise<void>;
}

interface Chunk {
  kind: 'data' | 'zero' | 'inherited';
  offset: number;
  length: number;
}

/** Copies a range. No request is in flight once this settles. It does not flush. */
export function copyRange(
  source: CopySource,
  target: CopyTarget,
  options: CopyOptions,
  buffers: BufferPool,
): Promise<void> {
  return new Copy(source, target, options, buffers).run();
}

class Copy {
  private readonly pacer = new Pacer();
  private known: { start: number; end: number; kind: Chunk['kind'] } = { start: 0, end: 0, kind: 'data' };
  private lastTurn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly source: CopySource,
    private readonly target: CopyTarget,
    private readonly options: CopyOptions,
    private readonly buffers: BufferPool,
  ) {}

  async run(): Promise<void> {
    const chunks = this.plan();
    // A worker that fails ends the generator that they all draw from, and so stops the others.
    const work = async (): Promise<void> => {
      for await (const chunk of chunks) {
        if (chunk.kind === 'data') await this.buffers.borrow(chunk.length, (data) => this.move(chunk, data));
        else if (chunk.kind === 'zero') await this.zero(chunk.offset, chunk.length);
        await this.options.onProgress(chunk.length);
      }
    };
    await settleAll(Array.from({ length: this.options.parallelRequests }, work));
  }

  /** Cuts the range into chunks of whole units. A unit of mixed status counts as data. */
  private async *plan(): AsyncGenerator<Chunk> {
    const { start, end, unitBytes } = this.options;
    const dataBytes = alignUp(CHUNK_BYTES, unitBytes);
    for (let offset = start; offset < end;) {
      const units = await this.unitsAt(offset);
      const { kind } = units;
      let { next } = units;
      if (kind === 'data') {
        const limit = Math.min(end, alignDown(offset, dataBytes) + dataBytes);
        while (next < limit) {
          const following = await this.unitsAt(next);
          if (following.kind !== 'data') break;
          next = following.next;
        }
        next = Math.min(next, limit);
      } else if (kind === 'zero' && this.options.zeroes !== 'skip') {
        next = Math.min(next, offset + alignUp(ZERO_CHUNK_BYTES, unitBytes));
      }
      yield { kind, offset, length: next - offset };
      offset = next;
      await this.pacer.pause();
    }
  }

  private async unitsAt(offset: number): Promise<{ kind: Chunk['kind']; next: number }> {
    const { end, unitBytes } = this.options;
    if (offset < this.known.start || offset >= this.known.end) {
      const available = Math.min(end, this.source.size) - offset;
      const extent: Extent =
        available > 0
          ? await this.source.blockStatus(offset, available)
          : { length: end - offset, data: false, zero: true };
      this.known = { start: offset, end: offset + extent.length, kind: this.classify(extent) };
    }
    const { kind, end: knownEnd } = this.known;
    const wholeEnd = knownEnd === end ? end : alignDown(knownEnd, unitBytes);
    if (kind !== 'data' && wholeEnd > offset) return { kind, next: wholeEnd };
    return { kind: 'data', next: Math.min(end, alignUp(knownEnd, unitBytes)) };
  }

  private classify({ zero, depth = 0, absent = false }: Extent): Chunk['kind'] {
    if (this.options.topOnly && (depth > 0 || absent)) return 'inherited';
    return zero && this.options.zeroes !== 'write' ? 'zero' : 'data';
  }

  private async move({ offset, length }: Chunk, data: IoBuffer): Promise<void> {
    const available = Math.max(0, Math.min(length, this.source.size - offset));
    data.slice(available).zero();
    const reading = available > 0 ? this.source.read(offset, data.slice(0, available)) : Promise.resolve();
    if (this.options.inOrder) {
      this.lastTurn = Promise.allSettled([this.lastTurn, reading]).then(() => undefined);
      await this.lastTurn;
    }
    await reading;
    await settleAll(this.startWrites(offset, data));
  }

  /** One request for each run of data or of zeroes. The clusters of a compressed run are worked on in parallel. */
  private startWrites(offset: number, data: IoBuffer): Promise<void>[] {
    const { unitBytes, zeroes, compress } = this.options;
    const isHole = (at: number): boolean =>
      zeroes !== 'write' && data.slice(at, Math.min(unitBytes, data.length - at)).isZero();
    const writes: Promise<void>[] = [];
    for (let start = 0; start < data.length;) {
      const startsHole = isHole(start);
      let end = start + unitBytes;
      while (end < data.length && isHole(end) === startsHole) end += unitBytes;
      const run = data.slice(start, Math.min(end, data.length) - start);
      if (startsHole) writes.push(this.zero(offset + start, run.length));
      else if (compress) writes.push(this.target.writeCompressed(offset + start, run));
      else writes.push(this.target.write(offset + start, run));
      start = end;
    }
    return writes;
  }

  private async zero(offset: number, length: number): Promise<void> {
    if (this.options.zeroes !== 'skip') await this.target.writeZeroes(offset, length, { mayUnmap: true });
  }
}
