import type { IoBuffer } from '../../aio/buffer.js';
import { halfWordsOf } from '../../aio/mapping.js';
import { alignUp } from '../../block/offsets.js';
import type { InflightLog } from '../virtio/transport.js';

// The protocol's layout for one split queue, in 16-bit words.
const Head = { version: 4, size: 5, lastFinished: 6, usedIndex: 7, words: 8 } as const;
const Entry = { isInFlight: 0, previousFinished: 3, order: 4, words: 8 } as const;
const VERSION = 1;
const QUEUE_ALIGNMENT_BYTES = 64;

export function inflightBytes(queueSize: number): number {
  return alignUp(2 * (Head.words + queueSize * Entry.words), QUEUE_ALIGNMENT_BYTES);
}

function entryOf(head: number): number {
  return Head.words + head * Entry.words;
}

/**
 * One queue's part of the memory that the front end keeps for the next back end. The process may be killed between
 * any two stores here. Only a later process reads them, so they need no order among CPUs.
 */
export class SharedInflightLog implements InflightLog {
  private readonly words: Uint16Array;
  /** The heads that the next `published` covers. */
  private readonly batch: number[] = [];
  private nextOrder = 1;

  constructor(
    private readonly area: IoBuffer,
    private readonly size: number,
  ) {
    this.words = halfWordsOf(area);
  }

  recover(usedIndex: number): number[] {
    const { words, size } = this;
    if (words[Head.version] === VERSION) {
      // A batch was published and not yet struck off, if the indexes differ.
      let left = Math.min(size, (usedIndex - words[Head.usedIndex]!) & 0xffff);
      for (let head = words[Head.lastFinished]!; left > 0 && head < size; left--) {
        words[entryOf(head) + Entry.isInFlight] = 0;
        head = words[entryOf(head) + Entry.previousFinished]!;
      }
    } else {
      words.fill(0);
    }
    words[Head.size] = size;
    Atomics.store(words, Head.usedIndex, usedIndex);
    words[Head.version] = VERSION;
    const unfinished = Array.from({ length: size }, (_, head) => head)
      .filter((head) => words[entryOf(head) + Entry.isInFlight] !== 0)
      .map((head) => ({ head, order: this.area.getU64(2 * (entryOf(head) + Entry.order)) }))
      .sort((left, right) => left.order - right.order);
    this.nextOrder = (unfinished.at(-1)?.order ?? 0) + 1;
    return unfinished.map(({ head }) => head);
  }

  taken(head: number): void {
    this.area.setU64(2 * (entryOf(head) + Entry.order), this.nextOrder++);
    this.words[entryOf(head) + Entry.isInFlight] = 1;
  }

  finished(head: number): void {
    const { words } = this;
    words[entryOf(head) + Entry.previousFinished] = words[Head.lastFinished]!;
    words[Head.lastFinished] = head;
    this.batch.push(head);
  }

  published(usedIndex: number): void {
    const { words, batch } = this;
    while (batch.length > 0) words[entryOf(batch.pop()!) + Entry.isInFlight] = 0;
    words[Head.usedIndex] = usedIndex;
  }
}
