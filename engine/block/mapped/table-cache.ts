import { type IoBuffer, PAGE_BYTES } from '../../aio/buffer.js';
import type { BufferPool } from '../../aio/buffer-pool.js';

const MIN_SLICES = 8;
/** From here on, changed slices are written in the background, so that readers still find room. */
const DIRTY_SHARE = 0.75;

interface Slice {
  readonly key: number;
  readonly buffer: IoBuffer;
  readonly bytes: Buffer;
  /** A pinned slice stays. */
  pins: number;
  loading: Promise<void> | undefined;
}

export interface TableSource {
  sliceBytes: number;
  limitBytes: number;
  read(key: number, buffer: IoBuffer): Promise<void>;
  /** Writes the changed slices, through `takeChanges`, in whatever order the format needs. */
  writeBack(): Promise<void>;
}

/** Copies of the changed slices, as they were at one moment. */
export interface TableChanges {
  slices: { key: number; buffer: IoBuffer }[];
  /** If they did not all reach the disk, they count as changed again. */
  finish(written: boolean): void;
}

/** A bounded cache of equal slices of a format's tables, by a key of the format's choosing. */
export class TableCache {
  /** Least recently used first. */
  private readonly clean = new Map<number, Slice>();
  private readonly dirty = new Map<number, Slice>();
  private readonly capacity: number;
  private waitingForRoom: (() => void)[] = [];

  constructor(
    private readonly buffers: BufferPool,
    private readonly source: TableSource,
  ) {
    this.capacity = Math.max(
      MIN_SLICES,
      Math.floor(source.limitBytes / Math.max(PAGE_BYTES, source.sliceBytes)),
    );
  }

  get hasChanges(): boolean {
    return this.dirty.size > 0;
  }

  /** Valid until the caller next awaits. */
  peek(key: number): Buffer | undefined {
    const slice = this.find(key);
    return slice?.loading === undefined ? slice?.bytes : undefined;
  }

  /** Runs `look`, which must not await, on a slice. If it changes the bytes, it calls `markChanged`. */
  async use<T>(key: number, look: (bytes: Buffer) => T): Promise<T> {
    let slice;
    while ((slice = this.find(key) ?? this.load(key)) === undefined) await this.roomMade();
    if (this.clean.delete(key)) this.clean.set(key, slice);
    slice.pins++;
    try {
      if (slice.loading !== undefined) await slice.loading;
      return look(slice.bytes);
    } finally {
      this.unpin(slice);
    }
  }

  markChanged(key: number): void {
    const slice = this.clean.get(key);
    if (slice === undefined) return;
    this.clean.delete(key);
    this.dirty.set(key, slice);
    // A failure comes up again in the next flush.
    if (this.dirty.size === Math.ceil(this.capacity * DIRTY_SHARE))
      this.source.writeBack().catch(() => undefined);
  }

  takeChanges(): TableChanges {
    const taken = [...this.dirty.values()];
    this.dirty.clear();
    const slices = taken.map((slice) => {
      // Until it is written, the disk has no copy to load it back from.
      slice.pins++;
      this.clean.set(slice.key, slice);
      const buffer = this.buffers.take(slice.buffer.length);
      buffer.copyFrom(slice.buffer);
      return { key: slice.key, buffer };
    });
    const finish = (written: boolean): void => {
      for (const { buffer } of slices) this.buffers.give(buffer);
      for (const slice of taken) {
        if (!written && this.clean.delete(slice.key)) this.dirty.set(slice.key, slice);
        this.unpin(slice);
      }
    };
    return { slices, finish };
  }

  close(): void {
    for (const slices of [this.clean, this.dirty]) {
      for (const { buffer } of slices.values()) this.buffers.give(buffer);
      slices.clear();
    }
  }

  private find(key: number): Slice | undefined {
    return this.clean.get(key) ?? this.dirty.get(key);
  }

  /** Undefined if there is no room. */
  private load(key: number): Slice | undefined {
    const buffer =
      this.clean.size + this.dirty.size < this.capacity
        ? this.buffers.take(this.source.sliceBytes)
        : this.evict();
    if (buffer === undefined) return undefined;
    const slice: Slice = { key, buffer, bytes: buffer.bytes(), pins: 0, loading: undefined };
    this.clean.set(key, slice);
    slice.loading = this.source.read(key, buffer).then(
      () => (slice.loading = undefined),
      (error: unknown) => {
        this.clean.delete(key);
        this.buffers.give(buffer);
        throw error;
      },
    );
    return slice;
  }

  private evict(): IoBuffer | undefined {
    for (const { key, buffer, pins } of this.clean.values())
      if (pins === 0 && this.clean.delete(key)) return buffer;
    return undefined;
  }

  private roomMade(): Promise<void> {
    if (this.clean.size === 0) return this.source.writeBack();
    return new Promise((resolve) => this.waitingForRoom.push(resolve));
  }

  private unpin(slice: Slice): void {
    if (--slice.pins > 0 || this.waitingForRoom.length === 0) return;
    for (const resolve of this.waitingForRoom.splice(0)) resolve();
  }
}
