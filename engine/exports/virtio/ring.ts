import { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { halfWordsOf } from '../../aio/mapping.js';
import {
  Available,
  AVAILABLE_NO_INTERRUPT,
  Feature,
  passesEvent,
  RingAlignment,
  Used,
  USED_NO_NOTIFY,
  UsedEntry,
} from '../../virtio/layout.js';
import { MAX_QUEUE_SIZE } from './config.js';
import type { QueueSetup } from './transport.js';

const INDEX_MASK = 0xffff;
/** An event index this far ahead is not reached before the device has moved it again. */
const OUT_OF_REACH = 0x4000;

/** Throws unless the core can serve a queue of this size. */
export function checkQueueSize(size: number): void {
  if (size >= 1 && size <= MAX_QUEUE_SIZE && (size & (size - 1)) === 0) return;
  throw new EngineError(
    'EINVAL',
    `a queue's size must be a power of two up to ${MAX_QUEUE_SIZE}, not ${size}`,
  );
}

/**
 * The device's end of a split virtqueue's two rings. Indexes, flags and events go through `Atomics`, which orders them
 * with each other and with the entries that they stand for.
 */
export class SplitRing {
  nextAvailable: number;
  /** The used index that the driver sees. */
  publishedIndex: number;
  private nextUsed: number;
  private readonly mask: number;
  private readonly hasEventIndex: boolean;
  private readonly used: IoBuffer;
  private readonly availableWords: Uint16Array;
  private readonly usedWords: Uint16Array;
  private readonly usedEventWord: number;
  private readonly availableEventWord: number;

  constructor({ size, rings, features, nextAvailable }: QueueSetup) {
    checkQueueSize(size);
    for (const part of ['descriptors', 'available', 'used'] as const) {
      if (!rings[part].isAligned(RingAlignment[part]))
        throw new EngineError('EINVAL', 'a ring is misaligned');
    }
    this.mask = size - 1;
    this.hasEventIndex = (features & Feature.eventIndex) !== 0n;
    this.used = rings.used;
    this.availableWords = halfWordsOf(rings.available);
    this.usedWords = halfWordsOf(rings.used);
    this.usedEventWord = (Available.entries + size * Available.entryBytes) / 2;
    this.availableEventWord = (Used.entries + size * Used.entryBytes) / 2;
    this.nextAvailable = nextAvailable & INDEX_MASK;
    this.nextUsed = this.publishedIndex = Atomics.load(this.usedWords, Used.index / 2);
  }

  get hasUnpublished(): boolean {
    return this.nextUsed !== this.publishedIndex;
  }

  /** Goes on after the requests that are used, and `count` more that an earlier device took. */
  resumeAfter(count: number): void {
    this.nextAvailable = (this.publishedIndex + count) & INDEX_MASK;
  }

  /** How many entries the driver says are waiting. */
  countAvailable(): number {
    return (Atomics.load(this.availableWords, Available.index / 2) - this.nextAvailable) & INDEX_MASK;
  }

  /** The next entry, unchecked. */
  peek(): number {
    return this.availableWords[Available.entries / 2 + (this.nextAvailable & this.mask)]!;
  }

  advance(): void {
    this.nextAvailable = (this.nextAvailable + 1) & INDEX_MASK;
  }

  addUsed(head: number, writtenBytes: number): void {
    const entry = Used.entries + (this.nextUsed & this.mask) * Used.entryBytes;
    this.used.setU32(entry + UsedEntry.head, head);
    this.used.setU32(entry + UsedEntry.length, writtenBytes);
    this.nextUsed = (this.nextUsed + 1) & INDEX_MASK;
  }

  /** Shows the driver what was added. Returns whether it wants an interrupt for that. */
  publish(): boolean {
    const before = this.publishedIndex;
    this.publishedIndex = this.nextUsed;
    // The driver stores its wish and then reads the index; this does the reverse. One sees the other.
    Atomics.store(this.usedWords, Used.index / 2, this.nextUsed);
    return this.hasEventIndex
      ? passesEvent(Atomics.load(this.availableWords, this.usedEventWord), this.nextUsed, before)
      : (Atomics.load(this.availableWords, Available.flags / 2) & AVAILABLE_NO_INTERRUPT) === 0;
  }

  /** After asking for kicks, the caller must look at the ring once more. */
  wantKicks(wanted: boolean): void {
    if (this.hasEventIndex) {
      const event = this.nextAvailable + (wanted ? 0 : OUT_OF_REACH);
      Atomics.store(this.usedWords, this.availableEventWord, event);
    } else {
      Atomics.store(this.usedWords, Used.flags / 2, wanted ? 0 : USED_NO_NOTIFY);
    }
  }
}
