import { Kind, type Mapping } from './format.js';

const PAGE_ENTRIES = 128;
/** In 32-bit words. A slot holds one page of entries, and says which. */
const Slot = { version: 0, pageLow: 1, pageHigh: 2, entries: 4, words: 4 + 2 * PAGE_ENTRIES } as const;
const SLOT_BYTES = Slot.words * 4;
/** An entry is a host offset, a multiple of 8, with its `Kind` in the low bits. 0 says nothing. */
const KIND_MASK = 7;
const TWO_TO_32 = 2 ** 32;
/** Leaves a small disk room to grow. */
const MIN_SLOTS = 256;

/**
 * Resolved mappings in shared memory: written by the home thread, and read by all without a lock.
 * A slot's version is odd while it changes, and a reader that meets a change reports a miss.
 */
export class PublishedMappings {
  private readonly words: Int32Array;
  private readonly slotCount: number;
  private readonly pageBytes: number;

  static createMemory(diskBytes: number, granuleBytes: number, limitBytes: number): SharedArrayBuffer {
    const wanted = Math.max(MIN_SLOTS, 2 * Math.ceil(diskBytes / granuleBytes / PAGE_ENTRIES));
    return new SharedArrayBuffer(
      Math.max(1, Math.min(wanted, Math.floor(limitBytes / SLOT_BYTES))) * SLOT_BYTES,
    );
  }

  constructor(
    memory: SharedArrayBuffer,
    private readonly granuleBytes: number,
  ) {
    this.words = new Int32Array(memory);
    this.slotCount = this.words.length / Slot.words;
    this.pageBytes = granuleBytes * PAGE_ENTRIES;
  }

  /** Neighbouring compressed clusters come as one run, with no `hostOffset`. */
  lookup(offset: number, length: number): Mapping | undefined {
    const { granuleBytes } = this;
    const granule = Math.floor(offset / granuleBytes);
    const first = this.entryAt(granule);
    if (first === 0) return undefined;
    const kind = (first & KIND_MASK) as Kind;
    const skip = offset - granule * granuleBytes;
    const step = hasPlace(kind) ? granuleBytes : 0;
    let count = 1;
    while (count * granuleBytes < skip + length && this.entryAt(granule + count) === first + count * step)
      count++;
    return { kind, length: Math.min(length, count * granuleBytes - skip), hostOffset: first - kind + skip };
  }

  /** Publishes what `peek` knows of the page around `offset`, in place of whatever page had its slot. */
  publish(offset: number, peek: Peek): void {
    const page = Math.floor(offset / this.pageBytes);
    this.write(page, 0, PAGE_ENTRIES, peek);
  }

  /** Brings a range up to date, where it is published. */
  update(offset: number, length: number, peek: Peek): void {
    const end = Math.ceil((offset + length) / this.granuleBytes);
    for (let granule = Math.floor(offset / this.granuleBytes); granule < end;) {
      const page = Math.floor(granule / PAGE_ENTRIES);
      const base = page * PAGE_ENTRIES;
      if (this.holds(this.slotFor(page), page))
        this.write(page, granule - base, Math.min(PAGE_ENTRIES, end - base), peek);
      granule = base + PAGE_ENTRIES;
    }
  }

  clear(): void {
    for (let slot = 0; slot < this.words.length; slot += Slot.words) {
      if (this.words[slot + Slot.version] === 0) continue;
      Atomics.add(this.words, slot + Slot.version, 1);
      this.words.fill(0, slot + Slot.entries, slot + Slot.words);
      Atomics.add(this.words, slot + Slot.version, 1);
    }
  }

  private slotFor(page: number): number {
    return (page % this.slotCount) * Slot.words;
  }

  private holds(slot: number, page: number): boolean {
    const { words } = this;
    return (
      Atomics.load(words, slot + Slot.pageLow) === (page | 0) &&
      Atomics.load(words, slot + Slot.pageHigh) === ((page / TWO_TO_32) | 0)
    );
  }

  private entryAt(granule: number): number {
    const { words } = this;
    const page = Math.floor(granule / PAGE_ENTRIES);
    const slot = this.slotFor(page);
    const at = slot + Slot.entries + 2 * (granule - page * PAGE_ENTRIES);
    const version = Atomics.load(words, slot + Slot.version);
    if ((version & 1) !== 0 || !this.holds(slot, page)) return 0;
    const entry = Atomics.load(words, at + 1) * TWO_TO_32 + (Atomics.load(words, at) >>> 0);
    return Atomics.load(words, slot + Slot.version) === version ? entry : 0;
  }

  private write(page: number, first: number, end: number, peek: Peek): void {
    const { words, granuleBytes } = this;
    const slot = this.slotFor(page);
    Atomics.add(words, slot + Slot.version, 1);
    words[slot + Slot.pageLow] = page;
    words[slot + Slot.pageHigh] = page / TWO_TO_32;
    for (let index = first; index < end;) {
      const mapping = peek((page * PAGE_ENTRIES + index) * granuleBytes, (end - index) * granuleBytes);
      const count = Math.floor((mapping?.length ?? 0) / granuleBytes);
      const placed = count > 0 && hasPlace(mapping!.kind);
      let entry = count === 0 ? 0 : mapping!.kind + (placed ? mapping!.hostOffset : 0);
      for (const runEnd = index + Math.max(1, count); index < runEnd; index++) {
        words[slot + Slot.entries + 2 * index] = entry;
        words[slot + Slot.entries + 2 * index + 1] = entry / TWO_TO_32;
        if (placed) entry += granuleBytes;
      }
    }
    Atomics.add(words, slot + Slot.version, 1);
  }
}

type Peek = (offset: number, length: number) => Mapping | undefined;

export function hasPlace(kind: Kind): boolean {
  return kind === Kind.data || kind === Kind.writableData;
}
