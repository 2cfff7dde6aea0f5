import type { BitmapMemory } from './bitmaps/dirty-bits.js';

export interface BitmapRecord {
  name: string;
  granularityBytes: number;
  recording: boolean;
  /** It was in use when the image was opened, so it may have missed writes. */
  inconsistent: boolean;
}

export interface SnapshotRecord {
  id: string;
  name: string;
  dateSeconds: number;
  dateNanoseconds: number;
  vmClockNs: bigint;
  vmStateBytes: number;
}

/**
 * What an open image keeps besides the disk. Call it on the home thread, one method at a time and inside a drain.
 * A change is durable once it resolves, and a crash leaves the image with all of it or none.
 */
export interface ImageEditor {
  /** Without a name, the image no longer names a backing file. The node's children stay as they are. */
  setBackingName(name: string | undefined, format: string | undefined): Promise<void>;
  listBitmaps(): BitmapRecord[];
  /** `into` is clean, and has the bitmap's granularity. */
  loadBitmap(name: string, into: BitmapMemory): Promise<void>;
  /** Records it as in use, as opening for writing does with all the others. */
  addBitmap(name: string, granularityBytes: number): Promise<void>;
  removeBitmap(name: string): Promise<void>;
  /** Ends their use, so nothing may be written to the disk afterwards. Other bitmaps stay as they are. */
  storeBitmaps(bitmaps: Map<string, BitmapMemory>): Promise<void>;
  listSnapshots(): Promise<SnapshotRecord[]>;
  /** Resolves to its id. */
  createSnapshot(name: string): Promise<string>;
  deleteSnapshot(id: string): Promise<void>;
}
