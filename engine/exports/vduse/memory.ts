import { closeSync, readlinkSync } from 'node:fs';
import { native } from '../../../native/index.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { Mapping } from '../../aio/mapping.js';
import type { GuestMemory } from '../virtio/transport.js';
import { ACCESS_WRITE, Ioctl, RegionEntry } from './protocol.js';

const MAX_REGIONS = 1024;
const Row = { slot: 0, address: 1, length: 2, numbers: 3 } as const;

/** Lists the mappings of one thread in shared memory, so that they can be undone even after that thread's death. */
export type MappingList = Float64Array;

export function createMappingList(): MappingList {
  return new Float64Array(new SharedArrayBuffer(MAX_REGIONS * Row.numbers * Float64Array.BYTES_PER_ELEMENT));
}

/** Only once the queues that used the list have stopped. */
export function unmapAll(list: MappingList): void {
  for (let row = 0; row < list.length && list[row + Row.slot] !== 0; row += Row.numbers) {
    const [slot, address, length] = [
      list[row + Row.slot]!,
      list[row + Row.address]!,
      list[row + Row.length]!,
    ];
    new Mapping({ slot, address, length, writable: false }).unmap();
  }
  list.fill(0);
}

interface Region {
  start: number;
  end: number;
  mapping: Mapping;
}

/** The driver's memory. The kernel does not announce new regions, so each is mapped when an address first needs it. */
export class DriverMemory implements GuestMemory {
  /** The kernel's own buffers cannot be pinned for direct I/O. A virtual machine's memory is a file, and can. */
  needsCopy = false;
  private readonly regions: Region[] = [];
  private recent: Region | undefined;
  private seenFaultCount = Mapping.faultCount;
  private damaged = false;

  constructor(
    private readonly fd: number,
    private readonly list: MappingList,
  ) {}

  get isDamaged(): boolean {
    if (this.seenFaultCount !== Mapping.faultCount) {
      this.seenFaultCount = Mapping.faultCount;
      this.damaged = this.regions.some(({ mapping }) => mapping.isDamaged);
    }
    return this.damaged;
  }

  find(address: number, length: number, deviceWrites: boolean): IoBuffer | undefined {
    let region = this.recent;
    if (region === undefined || address < region.start || address >= region.end) {
      region = this.recent =
        this.regions.find(({ start, end }) => start <= address && address < end) ?? this.map(address);
    }
    if (region === undefined || (deviceWrites && !region.mapping.writable)) return undefined;
    return region.mapping.slice(address - region.start, Math.min(length, region.end - address));
  }

  private map(address: number): Region | undefined {
    if (!Number.isSafeInteger(address) || this.regions.length === MAX_REGIONS) return undefined;
    const entry = Buffer.alloc(RegionEntry.bytes);
    entry.writeBigUInt64LE(BigInt(address), RegionEntry.start);
    entry.writeBigUInt64LE(BigInt(address), RegionEntry.last);
    const fd = native.control(this.fd, Ioctl.findRegion, entry);
    if (fd < 0) return undefined;
    try {
      const field = (offset: number): number => Number(entry.readBigUInt64LE(offset));
      const [start, end] = [field(RegionEntry.start), field(RegionEntry.last) + 1];
      if (!(start <= address && address < end && Number.isSafeInteger(end))) return undefined;
      const writable = (entry.readUInt8(RegionEntry.access) & ACCESS_WRITE) !== 0;
      this.needsCopy ||= readlinkSync(`/proc/self/fd/${fd}`).startsWith('anon_inode:');
      const mapping = Mapping.open(fd, field(RegionEntry.offset), end - start, writable);
      const { slot, address: mappedAt, length } = mapping.record;
      this.list.set([slot, mappedAt, length], this.regions.length * Row.numbers);
      this.regions.push({ start, end, mapping });
      return this.regions.at(-1);
    } catch {
      // To the queue, memory that cannot be mapped is memory that the driver does not have.
      return undefined;
    } finally {
      closeSync(fd);
    }
  }
}
