import type { IoBuffer } from '../../aio/buffer.js';
import { CorruptImageError } from '../../block/image-file.js';
import type { BlockNode } from '../../block/node.js';
import type { CodecName } from '../../codecs.js';
import { Queue } from '../../queue.js';
import type { Thread } from '../../thread.js';
import type { Chunk } from './chunks.js';

const CACHE_BYTES = 16 * 1024 * 1024;
/** Small chunks would otherwise fill the cache by the thousand, with a page each. */
const CACHE_CHUNKS = 256;
const PARALLEL_CHUNKS = 8;

interface Expanded {
  readonly output: IoBuffer;
  readonly ready: Promise<void>;
  users: number;
}

/** One thread's cache of expanded chunks. They differ in size, so the mapped layer's cache of clusters will not do. */
export class Expander {
  /** By `Chunk.start`, least recently used first. */
  private readonly cache = new Map<number, Expanded>();
  private cachedBytes = 0;
  private readers = 0;
  private readonly waiting = new Queue<() => void>();

  constructor(
    private readonly thread: Thread,
    private readonly file: BlockNode,
  ) {}

  /** Fills `buffer` from `skip` bytes into the chunk. */
  async read(chunk: Chunk, skip: number, buffer: IoBuffer): Promise<void> {
    // A chunk in use cannot be evicted, so this is what bounds the memory.
    if (this.readers < PARALLEL_CHUNKS) this.readers++;
    else
      await new Promise<void>((resolve) => {
        this.waiting.push(resolve);
      });
    const entry = this.cache.get(chunk.start) ?? this.load(chunk);
    this.cache.delete(chunk.start);
    this.cache.set(chunk.start, entry);
    entry.users++;
    try {
      await entry.ready;
      buffer.copyFrom(entry.output.slice(skip, buffer.length));
      entry.users--;
    } catch (error) {
      if (--entry.users === 0) this.drop(chunk.start, entry);
      throw error;
    } finally {
      this.evictDownTo(CACHE_BYTES);
      const next = this.waiting.shift();
      if (next === undefined) this.readers--;
      else next();
    }
  }

  close(): void {
    this.evictDownTo(0);
  }

  private load(chunk: Chunk): Expanded {
    const output = this.thread.aio.buffers.take(chunk.length);
    this.cachedBytes += output.length;
    return { output, ready: this.expand(chunk, output), users: 0 };
  }

  private expand({ kind, start, hostOffset, storedBytes }: Chunk, output: IoBuffer): Promise<void> {
    return this.thread.aio.buffers.borrow(storedBytes, async (input) => {
      await this.file.read(hostOffset, input);
      const [length] = await this.thread.port.compute({
        codec: kind as CodecName,
        direction: 'expand',
        input: input.toRecord(),
        output: output.toRecord(),
        pieces: [{ inputStart: 0, inputLength: storedBytes, outputStart: 0, outputLength: output.length }],
      });
      if (length === 0)
        throw new CorruptImageError(
          { name: this.file.filename },
          `the compressed data for offset ${start} is damaged`,
        );
    });
  }

  private evictDownTo(limitBytes: number): void {
    for (const [start, entry] of this.cache) {
      if (this.cachedBytes <= limitBytes && this.cache.size <= CACHE_CHUNKS) return;
      if (entry.users === 0) this.drop(start, entry);
    }
  }

  private drop(start: number, { output }: Expanded): void {
    this.cache.delete(start);
    this.cachedBytes -= output.length;
    this.thread.aio.buffers.give(output);
  }
}
