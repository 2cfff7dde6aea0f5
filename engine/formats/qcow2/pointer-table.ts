import { isCopied, pointerOffset, writePointer } from './entries.js';
import { POINTER_BYTES, SECTOR_BYTES } from './geometry.js';

/** Copies of a table's changed parts, as they were at one moment. */
export interface PointerChanges {
  writes: { offset: number; bytes: Buffer }[];
  /** If they did not all reach the disk, they count as changed again. */
  finish(written: boolean): void;
}

/** The L1 table or the refcount table, whole in memory. */
export class PointerTable {
  private changedSectors = new Set<number>();

  constructor(
    public hostOffset: number,
    private bytes: Buffer,
  ) {}

  get entryCount(): number {
    return this.bytes.length / POINTER_BYTES;
  }

  get hasChanges(): boolean {
    return this.changedSectors.size > 0;
  }

  /** 0 for none, also past the end. */
  offsetAt(index: number): number {
    return index < this.entryCount ? pointerOffset(this.bytes, index * POINTER_BYTES) : 0;
  }

  isCopied(index: number): boolean {
    return isCopied(this.bytes, index * POINTER_BYTES);
  }

  /** The entries that point somewhere. */
  *entries(): Generator<[index: number, offset: number]> {
    for (let index = 0; index < this.entryCount; index++) {
      const offset = this.offsetAt(index);
      if (offset !== 0) yield [index, offset];
    }
  }

  set(index: number, offset: number, copied: boolean): void {
    writePointer(this.bytes, index * POINTER_BYTES, offset, copied);
    this.changedSectors.add(Math.floor((index * POINTER_BYTES) / SECTOR_BYTES));
  }

  /** Lengthens the table, where it is or in a new place. */
  grow(entryCount: number, hostOffset: number): void {
    const firstChanged = hostOffset === this.hostOffset ? Math.floor(this.bytes.length / SECTOR_BYTES) : 0;
    this.bytes = Buffer.concat([this.bytes], entryCount * POINTER_BYTES);
    this.hostOffset = hostOffset;
    for (let sector = firstChanged; sector * SECTOR_BYTES < this.bytes.length; sector++)
      this.changedSectors.add(sector);
  }

  takeChanges(): PointerChanges {
    const sectors = this.changedSectors;
    this.changedSectors = new Set();
    const writes = [...sectors]
      .filter((sector) => !sectors.has(sector - 1))
      .map((first) => {
        let end = first + 1;
        while (sectors.has(end)) end++;
        const bytes = Buffer.from(this.bytes.subarray(first * SECTOR_BYTES, end * SECTOR_BYTES));
        return { offset: this.hostOffset + first * SECTOR_BYTES, bytes };
      });
    const finish = (written: boolean): void => {
      if (!written) for (const sector of sectors) this.changedSectors.add(sector);
    };
    return { writes, finish };
  }
}
