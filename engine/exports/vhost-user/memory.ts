import type { IoBuffer } from '../../aio/buffer.js';
import { Mapping, type MappingRecord } from '../../aio/mapping.js';
import type { GuestMemory } from '../virtio/transport.js';

/** One piece of the guest's memory, as plain data. */
export interface RegionRecord {
  guestAddress: number;
  /** Where the front end's own process has it. */
  userAddress: number;
  mapping: MappingRecord;
}

/** The bytes at one of the front end's own addresses, if a single region has them all. */
export function findByUserAddress(
  regions: readonly RegionRecord[],
  address: number,
  length: number,
): IoBuffer | undefined {
  const region = regions.find(
    ({ userAddress, mapping }) => address >= userAddress && address + length <= userAddress + mapping.length,
  );
  return region && new Mapping(region.mapping).slice(address - region.userAddress, length);
}

/** A memory table as one queue sees it. A queue is stopped before its table changes. */
export class RegionTable implements GuestMemory {
  private readonly regions: { start: number; end: number; mapping: Mapping }[];
  private seenFaultCount = -1;
  private wasDamaged = false;

  constructor(records: readonly RegionRecord[]) {
    this.regions = records
      .map(({ guestAddress, mapping }) => ({
        start: guestAddress,
        end: guestAddress + mapping.length,
        mapping: new Mapping(mapping),
      }))
      .sort((left, right) => left.start - right.start);
  }

  get isDamaged(): boolean {
    const { faultCount } = Mapping;
    if (faultCount !== this.seenFaultCount) {
      this.seenFaultCount = faultCount;
      this.wasDamaged = this.regions.some(({ mapping }) => mapping.isDamaged);
    }
    return this.wasDamaged;
  }

  find(address: number, length: number): IoBuffer | undefined {
    const { regions } = this;
    for (let low = 0, high = regions.length; low < high;) {
      const middle = (low + high) >> 1;
      const { start, end, mapping } = regions[middle]!;
      if (address < start) high = middle;
      else if (address >= end) low = middle + 1;
      else return mapping.slice(address - start, Math.min(length, end - address));
    }
    return undefined;
  }
}
