// What a sparse format tells the mapped-image layer. A format maps and allocates; the layer moves the data.
// All of it runs on the node's home thread.
import type { IoBuffer } from '../../aio/buffer.js';
import type { CipherKey } from '../../aio/sector-cipher.js';
import type { CodecName } from '../../codecs.js';
import type { Editing } from '../driver.js';

export const Kind = {
  /** The image has nothing here. It reads as the backing node does, or as zeroes without one. */
  absent: 1,
  zero: 2,
  data: 3,
  /** Data that a write may change where it lies. */
  writableData: 4,
  compressed: 5,
} as const;
export type Kind = (typeof Kind)[keyof typeof Kind];

/** Where a run of the disk lives, starting from the offset that was asked about. */
export interface Mapping {
  kind: Kind;
  length: number;
  /** For data, the place of the run's first byte. For a compressed cluster, the start of its compressed data. */
  hostOffset: number;
  /** Compressed data ends within this many bytes. */
  storedBytes?: number;
}

export interface MappedFormat {
  /** Covers at least 1 and at most `length` bytes, and one compressed cluster at most. It rejects on damage. */
  map(offset: number, length: number): Promise<Mapping>;
  /** The same, from memory alone. Undefined if it would have to read, or to complain. */
  peek(offset: number, length: number): Mapping | undefined;
  /** Missing on a read-only image. */
  readonly writer?: FormatWriter;
  readonly editing?: Editing;
  /** No request is in flight. */
  close(): Promise<void>;
}

/** Room for a write. Nothing refers to it until `commit`. */
export interface Allocation {
  /** The part of the disk that the layer must fill: whole granules, from the one that holds the write's start. */
  start: number;
  end: number;
  /** The place of `start`. */
  hostOffset: number;
  /** The room is known to hold zeroes. In an encrypted image, the layer fills it all the same. */
  zeroed: boolean;
  /** The data is written. The format must get it to the disk before any pointer to it. */
  commit(): Promise<void>;
  /** The data could not be written. */
  abort(): void;
}

/** `zero` keeps the room that the range has, `unmap` frees it, and `discard` need not leave zeroes. */
export type ClearMode = 'zero' | 'unmap' | 'discard';

/** No two calls that touch one cluster overlap, counting from `allocate` to its `commit`. */
export interface FormatWriter {
  /** Runs before the first change, on any thread: the place to mark the image as modified. It is retried if it fails. */
  begin?: (() => Promise<void>) | undefined;
  /** For a range whose start is not `writableData`. It may end before the range does. */
  allocate(offset: number, length: number): Promise<Allocation>;
  /** Whether `clear` can, as a rule, leave zeroes in this mode. */
  canClear(mode: ClearMode): boolean;
  /** Clears whole granules from `offset` on, and returns how many bytes. After 0, the layer writes zeroes. */
  clear(offset: number, length: number, mode: ClearMode): Promise<number>;
  /** Stores one whole cluster, already compressed. */
  storeCompressed?: ((offset: number, stored: IoBuffer) => Promise<void>) | undefined;
  /** Makes the tables ready for a disk of at least `size` bytes, and returns the size that it will have. */
  prepareSize?(size: number): Promise<number>;
  /** Records the size, and frees what lies beyond it. */
  setSize?(size: number): Promise<void>;
  /** Makes the data, and the tables that lead to it, durable. */
  flush(): Promise<void>;
}

/** What the layer does for a format. */
export interface FormatHost {
  /** Call it in the same breath as changing a mapping. */
  changed(offset: number, length: number): void;
  /**
   * Resolves once every request, on any thread, that could have seen a mapping from before the call has finished.
   * Only then may the room behind it be reused. Never await it inside `map`, `allocate` or `commit`.
   */
  quiesce(): Promise<void>;
  /** Fails all further changes with `error`. */
  halt(error: Error): void;
}

/** Facts that every thread knows. The sizes are multiples of 512, and a cluster is whole granules. */
export interface MappedLayout {
  /** The smallest run that has one mapping. */
  granuleBytes: number;
  /** The unit of allocation and of compression. */
  clusterBytes: number;
  /** The child that `hostOffset` points into, or several as `dataStrideBytes` describes. */
  dataRole: string | string[];
  /** Even a cluster that does not shrink is stored compressed, and clusters are stored in the order of their writes. */
  isStream?: boolean;
  /** The tables call everything data, so only the data files know where the zeroes are. */
  hasHoles?: boolean;
  codec?: CodecName;
  encryption?: MappedEncryption | undefined;
}

/** Data is encrypted, and nothing else: neither compressed clusters nor what a backing node gives. */
export interface MappedEncryption {
  key: CipherKey;
  /** Whether a sector's IV comes from its place on the disk, or in the file. */
  ivOffsets: 'guest' | 'host';
}
